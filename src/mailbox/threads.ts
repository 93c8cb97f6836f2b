// Arranges messages as trees of replies: ORDEREDSUBJECT and REFERENCES (RFC 5256 §3), and REFS
// (draft-ietf-morg-inthread), which ignores subjects and puts the thread with the newest mail last.
// Nothing here recurses, since a thread can be as deep as its mailbox is large.

import type { OpenMailbox } from "./mailbox.ts";
import type { KeyName } from "./message.ts";
import type { MessageSet } from "./message-list.ts";
import { type Pacer, sortInSteps, visitInSteps } from "./pacing.ts";
import { arrivalOf, sentDateOf } from "./sort.ts";

const KEYS: readonly KeyName[] = ["sentAt", "baseSubject", "isReply", "messageId", "references"];

export interface ThreadNode {
  /** The message's number. Absent for one that is only referred to. */
  number?: number;
  date: number;
  /** Its arrival. REFS raises it to that of the newest message below. */
  newest: number;
  subject: string;
  isReply: boolean;
  children: ThreadNode[];
}

/** A message id, whether or not a message has it. */
interface Link {
  node?: ThreadNode;
  parent?: Link;
  hasHadChild?: true;
}

function makePlaceholder(children: ThreadNode[]): ThreadNode {
  return { date: 0, newest: Number.NEGATIVE_INFINITY, subject: "", isReply: false, children };
}

/** Does nothing if that would make a loop. */
function attach(child: Link, parent: Link): void {
  for (let above: Link | undefined = parent; above; above = above.parent) {
    if (above === child) return;
    if (!child.hasHadChild) break;
  }
  child.parent = parent;
  parent.hasHadChild = true;
}

/** The nearest message above, or else the top of the thread. */
function findShownParent(link: Link): Link | undefined {
  const passed: Link[] = [];
  let above = link.parent;
  for (; above?.parent && !above.node; above = above.parent) passed.push(above);
  // So that no chain of missing messages is walked twice.
  for (const each of passed) each.parent = above;
  return above;
}

/** Who replies to whom: steps 1 to 3 of REFERENCES. */
export class Links {
  private readonly byId = new Map<string, Link>();
  private readonly messages: Link[] = [];

  /** Call it in the order of the mailbox. `id` is empty if the message has none. */
  add(node: ThreadNode, id: string, references: readonly string[]): void {
    const named = id === "" ? undefined : this.linkFor(id);
    // An id belongs to the first message that has it.
    const link: Link = named && !named.node ? named : {};
    link.node = node;
    this.messages.push(link);

    let parent: Link | undefined;
    for (const reference of references) {
      const child = this.linkFor(reference);
      if (parent && !child.parent) attach(child, parent);
      parent = child;
    }
    link.parent = undefined;
    if (parent) attach(link, parent);
  }

  /** A missing message is kept only at the top of a thread, and only if it joins several. */
  async toThreads(pacer: Pacer): Promise<ThreadNode[]> {
    const roots: ThreadNode[] = [];
    const orphans = new Map<Link, ThreadNode[]>();
    await visitInSteps(pacer, this.messages, (link) => {
      const node = link.node as ThreadNode;
      const parent = findShownParent(link);
      if (!parent) roots.push(node);
      else if (parent.node) parent.node.children.push(node);
      else if (orphans.has(parent)) orphans.get(parent)?.push(node);
      else orphans.set(parent, [node]);
    });
    for (const siblings of orphans.values()) {
      roots.push(siblings.length > 1 ? makePlaceholder(siblings) : (siblings[0] as ThreadNode));
    }
    return roots;
  }

  private linkFor(id: string): Link {
    const link = this.byId.get(id) ?? {};
    this.byId.set(id, link);
    return link;
  }
}

interface Algorithm {
  readonly followsReferences: boolean;
  /** From threads in no order to the answer. */
  arrange(pacer: Pacer, roots: ThreadNode[]): Promise<ThreadNode[]>;
}

function isPlaceholder(node: ThreadNode): boolean {
  return node.number === undefined;
}

/** A placeholder goes by its first child. */
function leaderOf(node: ThreadNode): ThreadNode {
  return isPlaceholder(node) ? (node.children[0] ?? node) : node;
}

function byDate(oneNode: ThreadNode, otherNode: ThreadNode): number {
  const [one, other] = [leaderOf(oneNode), leaderOf(otherNode)];
  return one.date - other.date || (one.number ?? 0) - (other.number ?? 0);
}

/** Parents come before their children. */
async function listNodes(pacer: Pacer, roots: ThreadNode[]): Promise<ThreadNode[]> {
  const nodes = [...roots];
  await visitInSteps(pacer, nodes, ({ children }) => {
    for (const child of children) nodes.push(child);
  });
  return nodes;
}

async function sortByDate(pacer: Pacer, roots: ThreadNode[]): Promise<ThreadNode[]> {
  for (const node of await listNodes(pacer, roots)) {
    if (node.children.length > 1) node.children = await sortInSteps(pacer, node.children, byDate);
  }
  return sortInSteps(pacer, roots, byDate);
}

async function groupBySubject(pacer: Pacer, messages: ThreadNode[]): Promise<ThreadNode[]> {
  const firsts = new Map<string, ThreadNode>();
  await visitInSteps(pacer, await sortInSteps(pacer, messages, byDate), (message) => {
    const first = firsts.get(message.subject);
    if (first) first.children.push(message);
    else firsts.set(message.subject, message);
  });
  return [...firsts.values()];
}

/** Step 5 of REFERENCES, for threads of one subject in the order of their dates. */
function mergeThreads(threads: ThreadNode[]): ThreadNode {
  const first =
    threads.find(isPlaceholder) ?? threads.find(({ isReply }) => !isReply) ?? threads[0];
  let top = first as ThreadNode;
  for (const thread of threads) {
    if (thread === first) continue;
    if (isPlaceholder(thread)) {
      for (const child of thread.children) top.children.push(child);
    } else if (isPlaceholder(top) || (thread.isReply && !top.isReply)) {
      top.children.push(thread);
    } else {
      top = makePlaceholder([top, thread]);
    }
  }
  return top;
}

async function mergeBySubject(pacer: Pacer, roots: ThreadNode[]): Promise<ThreadNode[]> {
  const groups = new Map<string | ThreadNode, ThreadNode[]>();
  await visitInSteps(pacer, await sortByDate(pacer, roots), (root) => {
    const key = leaderOf(root).subject || root;
    if (groups.has(key)) groups.get(key)?.push(root);
    else groups.set(key, [root]);
  });
  const merged: ThreadNode[] = [];
  await visitInSteps(pacer, groups.values(), (group) => merged.push(mergeThreads(group)));
  return sortByDate(pacer, merged);
}

async function sortByNewest(pacer: Pacer, roots: ThreadNode[]): Promise<ThreadNode[]> {
  const dated = await sortByDate(pacer, roots);
  await visitInSteps(pacer, (await listNodes(pacer, dated)).reverse(), (node) => {
    for (const child of node.children) node.newest = Math.max(node.newest, child.newest);
  });
  return sortInSteps(pacer, dated, (one, other) => one.newest - other.newest);
}

const ALGORITHMS = {
  orderedSubject: { followsReferences: false, arrange: groupBySubject },
  references: { followsReferences: true, arrange: mergeBySubject },
  refs: { followsReferences: true, arrange: sortByNewest },
} satisfies Record<string, Algorithm>;

export type ThreadAlgorithm = keyof typeof ALGORITHMS;

export const THREAD_ALGORITHMS = Object.keys(ALGORITHMS) as ThreadAlgorithm[];

export async function threadMessages(
  mailbox: OpenMailbox,
  messages: MessageSet,
  algorithm: ThreadAlgorithm,
): Promise<ThreadNode[]> {
  const { pacer } = mailbox.user;
  const { followsReferences, arrange } = ALGORITHMS[algorithm];
  const links = new Links();
  for await (const batch of mailbox.read(messages, "flags", KEYS)) {
    for (const message of batch) {
      const subject = message.key("baseSubject") ?? "";
      const isReply = message.key("isReply") === 1;
      const times = { date: sentDateOf(message), newest: arrivalOf(message) };
      const node = { number: message.number, ...times, subject, isReply, children: [] };
      const id = (followsReferences && message.key("messageId")) || "";
      const references = followsReferences && message.key("references");
      links.add(node, id, references ? references.split(" ") : []);
      if (pacer.isDue) await pacer.pace();
    }
  }
  return arrange(pacer, await links.toThreads(pacer));
}
