// The algorithms of THREAD: ORDEREDSUBJECT and REFERENCES (RFC 5256 §3), and REFS
// (draft-ietf-morg-inthread), which ignores subjects and puts the thread with the newest mail last.
import { syntaxError } from "../../reply.ts";
import { readBatches } from "../../selected/batches.ts";
import type { SelectedRequest } from "../../state.ts";
import type { CommandReader } from "../../syntax/command-reader.ts";
import { toRanges } from "../../syntax/sequence-set.ts";
import { Links, makePlaceholder, type ThreadNode } from "./links.ts";
import { arrivalOf, sentDateOf, subjectOf } from "./sort.ts";

export interface Algorithm {
  readonly followsReferences: boolean;
  /** From threads in no order to the answer. */
  arrange(roots: ThreadNode[]): ThreadNode[];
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

function nodesOf(root: ThreadNode): ThreadNode[] {
  const nodes = [root];
  for (const node of nodes) {
    for (const child of node.children) nodes.push(child);
  }
  return nodes;
}

function sortByDate(roots: ThreadNode[]): ThreadNode[] {
  for (const node of roots.flatMap(nodesOf)) node.children.sort(byDate);
  return roots.sort(byDate);
}

function groupBySubject(messages: ThreadNode[]): ThreadNode[] {
  const firsts = new Map<string, ThreadNode>();
  for (const message of messages.sort(byDate)) {
    const first = firsts.get(message.subject);
    if (first) first.children.push(message);
    else firsts.set(message.subject, message);
  }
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

function mergeBySubject(roots: ThreadNode[]): ThreadNode[] {
  const groups = Map.groupBy(sortByDate(roots), (root) => leaderOf(root).subject || root);
  return sortByDate([...groups.values()].map(mergeThreads));
}

function sortByNewest(roots: ThreadNode[]): ThreadNode[] {
  const dated = sortByDate(roots).map((root) => {
    const newest = nodesOf(root).reduce((most, node) => Math.max(most, node.arrival), root.arrival);
    return { root, newest };
  });
  dated.sort((one, other) => one.newest - other.newest);
  return dated.map(({ root }) => root);
}

const ALGORITHMS = new Map<string, Algorithm>([
  ["ORDEREDSUBJECT", { followsReferences: false, arrange: groupBySubject }],
  ["REFERENCES", { followsReferences: true, arrange: mergeBySubject }],
  ["REFS", { followsReferences: true, arrange: sortByNewest }],
]);

export function readAlgorithm(reader: CommandReader): Algorithm {
  const algorithm = ALGORITHMS.get(reader.word("a threading algorithm"));
  if (!algorithm) throw syntaxError("Unknown threading algorithm");
  return algorithm;
}

/** `numbers` ascend. */
export async function threadMessages(
  { state, view }: SelectedRequest,
  numbers: readonly number[],
  { followsReferences, arrange }: Algorithm,
): Promise<ThreadNode[]> {
  const links = new Links();
  for await (const messages of readBatches(state, view, toRanges(numbers), "structure")) {
    for (const message of messages) {
      const { number, structure } = message;
      const { text: subject, isReply } = subjectOf(message);
      const times = { date: sentDateOf(message), arrival: arrivalOf(message) };
      const node = { number, ...times, subject, isReply, children: [] };
      links.add(node, (followsReferences && structure.envelope) || {});
      await state.output.pace();
    }
  }
  return arrange(links.toThreads());
}

/** `thread-list` of RFC 5256 §5, for each of them. */
export function formatThreads(roots: ThreadNode[], label: (number: number) => number): string {
  let text = "";
  // What is left to write, last first.
  const pending: (ThreadNode | string)[] = [];
  const pushLists = (nodes: ThreadNode[]): void => {
    for (const node of nodes.toReversed()) pending.push(")", node, "(");
  };
  pushLists(roots);
  for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
    if (typeof next === "string") {
      text += next;
      continue;
    }
    const { number, children } = next;
    if (number !== undefined) text += children.length > 0 ? `${label(number)} ` : label(number);
    if (children.length === 1) pending.push(children[0] as ThreadNode);
    else pushLists(children);
  }
  return text;
}
