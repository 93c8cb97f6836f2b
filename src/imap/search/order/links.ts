// Who replies to whom: steps 1 to 3 of REFERENCES (RFC 5256 §3). Nothing here recurses, since a
// thread can be as deep as its mailbox is large.

import type { Envelope } from "../../../message/mime.ts";
import { parseMessageIds } from "../../../message/threading.ts";
import { visitInSteps } from "../../long-work.ts";
import type { Output } from "../../output.ts";

/** The first, and the last of them, are used. */
const MAX_REFERENCES = 100;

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

export function makePlaceholder(children: ThreadNode[]): ThreadNode {
  return { date: 0, newest: Number.NEGATIVE_INFINITY, subject: "", isReply: false, children };
}

function referencesOf({ references, inReplyTo }: Envelope): string[] {
  const ids = parseMessageIds(references);
  ids.splice(1, ids.length - MAX_REFERENCES);
  return ids.length > 0 ? ids : parseMessageIds(inReplyTo).slice(0, 1);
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

export class Links {
  private readonly byId = new Map<string, Link>();
  private readonly messages: Link[] = [];

  /** Call it in the order of the mailbox. */
  add(node: ThreadNode, envelope: Envelope): void {
    const [id] = parseMessageIds(envelope.messageId);
    const named = id === undefined ? undefined : this.linkFor(id);
    // An id belongs to the first message that has it.
    const link: Link = named && !named.node ? named : {};
    link.node = node;
    this.messages.push(link);

    let parent: Link | undefined;
    for (const reference of referencesOf(envelope)) {
      const child = this.linkFor(reference);
      if (parent && !child.parent) attach(child, parent);
      parent = child;
    }
    link.parent = undefined;
    if (parent) attach(link, parent);
  }

  /** A missing message is kept only at the top of a thread, and only if it joins several. */
  async toThreads(output: Output): Promise<ThreadNode[]> {
    const roots: ThreadNode[] = [];
    const orphans = new Map<Link, ThreadNode[]>();
    await visitInSteps(output, this.messages, (link) => {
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
