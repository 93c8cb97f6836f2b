// Reads the keys of a search (RFC 3501 §6.4.4) into a tree.
import { findCharsetDecoder } from "../../message/decoding.ts";
import { MAX_SEARCH_DEPTH, MAX_SEARCH_KEYS } from "../limits.ts";
import { CommandError, no, syntaxError } from "../reply.ts";
import type { SelectedRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import type { Criterion } from "./criterion.ts";
import { DATE_KEYS } from "./keys/dates.ts";
import { combine, type Key, not, type Parsing } from "./keys/key.ts";
import { MARK_KEYS, numbers } from "./keys/marks.ts";
import { STRING_KEYS } from "./keys/strings.ts";

export interface Query {
  readonly criterion: Criterion;
  /** Then the answer gives a modseq too (RFC 7162 §3.1.5). */
  readonly usesModseq: boolean;
  /** Then the result can change while the mailbox does not. */
  readonly usesClock: boolean;
}

async function group(parsing: Parsing): Promise<Criterion> {
  const of = await parsing.reader.list(() => readKey(parsing), MAX_SEARCH_KEYS);
  if (of.length === 0) throw syntaxError("Expected a search key");
  return { kind: "all", of };
}

function operand(parsing: Parsing): Promise<Criterion> {
  // Some clients leave out the space before a parenthesis.
  parsing.reader.hasMore();
  return readKey(parsing);
}

const KEYS = new Map<string, Key>([
  ["NOT", not(operand)],
  ["OR", combine("any", operand, operand)],
  ...MARK_KEYS,
  ...DATE_KEYS,
  ...STRING_KEYS,
]);

function findKey(reader: CommandReader): Key {
  if (reader.peek() === "(") return group;
  if (/[\d*$]/.test(reader.peek())) return numbers;
  const key = KEYS.get(reader.word("a search key"));
  if (!key) throw syntaxError("Unknown search key");
  return key;
}

async function readKey(parsing: Parsing): Promise<Criterion> {
  if (++parsing.keyCount > MAX_SEARCH_KEYS || ++parsing.depth > MAX_SEARCH_DEPTH) {
    throw syntaxError(
      `[LIMIT] A search may have ${MAX_SEARCH_KEYS} keys, ${MAX_SEARCH_DEPTH} deep`,
    );
  }
  const criterion = await findKey(parsing.reader)(parsing);
  parsing.depth--;
  return criterion;
}

export async function readCharset(reader: CommandReader): Promise<string> {
  const charset = await reader.string();
  if (findCharsetDecoder(charset)) return charset;
  throw new CommandError(no("[BADCHARSET (US-ASCII UTF-8)] Unknown charset"));
}

/** Reads keys up to the end of the command. */
export async function readQuery(request: SelectedRequest, charset?: string): Promise<Query> {
  const { reader, state } = request;
  const found = { usesModseq: false, usesClock: false, keyCount: 0, depth: 0 };
  const parsing: Parsing = { ...request, charset, ...found };
  const of = [await operand(parsing)];
  while (reader.hasMore()) of.push(await readKey(parsing));
  reader.end();
  const { usesModseq, usesClock } = parsing;
  if (usesModseq) state.enableCondstore();
  return { criterion: { kind: "all", of }, usesModseq, usesClock };
}
