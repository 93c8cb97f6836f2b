// The arguments of LIST (RFC 5258 §6), with SPECIAL-USE (RFC 6154 §2) and STATUS (RFC 5819).
import { readStatusItems, type StatusItem } from "../commands/status.ts";
import { MAX_LIST_PATTERNS } from "../limits.ts";
import { readListPattern } from "../mailboxes.ts";
import { syntaxError } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { normalizeInbox } from "../syntax/mailbox-name.ts";

const FILTERS = ["SUBSCRIBED", "SPECIAL-USE"] as const;
export type Filter = (typeof FILTERS)[number];

export interface ListQuery {
  /** Whether the client used any syntax beyond that of RFC 3501. */
  readonly extended: boolean;
  /** Each is joined to the reference. Empty ones are left out. */
  readonly patterns: string[];
  readonly filters: Filter[];
  readonly recursive: boolean;
  readonly showsSubscribed: boolean;
  readonly statusItems?: StatusItem[];
}

function readOption(reader: CommandReader, known: readonly string[]): string {
  const option = reader.word("a LIST option");
  if (!known.includes(option)) throw syntaxError("Unknown LIST option");
  return option;
}

export function joinPatterns(reference: string, patterns: readonly string[]): string[] {
  return patterns.flatMap((pattern) => (pattern === "" ? [] : normalizeInbox(reference + pattern)));
}

export async function readListQuery({ state, reader }: UserRequest): Promise<ListQuery> {
  const hasOptions = reader.nextIs("(");
  const options = hasOptions
    ? await reader.list(() => readOption(reader, [...FILTERS, "REMOTE", "RECURSIVEMATCH"]))
    : [];
  const filters = FILTERS.filter((filter) => options.includes(filter));
  const recursive = options.includes("RECURSIVEMATCH");
  if (recursive && filters.length === 0) throw syntaxError("RECURSIVEMATCH needs another option");

  const reference = await readListPattern(state, reader.space());
  const hasSeveral = reader.space().peek() === "(";
  const patterns = hasSeveral
    ? await reader.list(() => readListPattern(state, reader), MAX_LIST_PATTERNS)
    : [await readListPattern(state, reader)];

  let showsSubscribed = filters.includes("SUBSCRIBED");
  let statusItems: StatusItem[] | undefined;
  const hasReturn = reader.hasMore();
  if (hasReturn) {
    reader.expect("RETURN");
    await reader.space().list(async () => {
      // Children and special uses are returned unasked.
      const option = readOption(reader, [...FILTERS, "CHILDREN", "STATUS"]);
      if (option === "SUBSCRIBED") showsSubscribed = true;
      if (option === "STATUS") statusItems = await readStatusItems(reader.space());
    });
  }
  reader.end();
  return {
    extended: hasOptions || hasSeveral || hasReturn,
    patterns: joinPatterns(reference, patterns),
    filters,
    recursive,
    showsSubscribed,
    statusItems,
  };
}
