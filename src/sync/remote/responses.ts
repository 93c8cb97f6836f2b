import type { Range } from "../../mailbox/message-list.ts";
import { calendarDay, timeOfDay } from "../../message/dates.ts";
import type { Connection } from "../../net/connection.ts";
import { type Content, type MessageInfo, SyncError } from "../replica.ts";

// Reads the data of a response. IMAP (RFC 3501 §4) and ManageSieve (RFC 5804 §4) write it alike.

/** Text is bytes, as Latin-1. NIL is null. */
export type Value = string | null | StreamedBody | Value[];

/** Stands for a message, which was handed on instead of being held. */
interface StreamedBody {
  readonly result: unknown;
}

export type BodyReader = (content: Content) => Promise<unknown>;
export type Input = Pick<Connection, "readLine" | "readExactly" | "readCounted">;

/** Lines and literals together, apart from a message. The largest Sieve script has 4 MB. */
const MAX_RESPONSE_BYTES = 5 * 1024 * 1024;
export const MAX_MESSAGE_BYTES = 1024 * 1024 * 1024;
const MAX_VALUES = 100_000;
const MAX_DEPTH = 32;

const LITERAL = /~?\{(\d{1,15})\+?\}$/y;
const ATOM = /[^ ()"]+/y;

export function malformed(what: string): SyncError {
  return new SyncError(`the other server sent ${what}`);
}

/** A server's words, fit for a log. */
export function sanitizeReply(text: string): string {
  return text.slice(0, 200).replace(/[^ -~]/g, "?");
}

export async function readLine(input: Input, limit = MAX_RESPONSE_BYTES): Promise<string> {
  return (await input.readLine(limit)).toString("latin1");
}

function matchAt(pattern: RegExp, line: string, at: number): RegExpExecArray | null {
  pattern.lastIndex = at;
  return pattern.exec(line);
}

/** The place after the quoted string that starts at `start`. */
function endOfQuoted(line: string, start: number): number {
  for (let at = start + 1; at < line.length; at++) {
    if (line[at] === '"') return at + 1;
    if (line[at] === "\\") at++;
  }
  throw malformed("a string without an end");
}

/** Those of `firstLine`, and of the lines that its literals lead to. */
export async function readValues(
  input: Input,
  firstLine: string,
  readBody?: BodyReader,
): Promise<Value[]> {
  const outer: Value[][] = [];
  let list: Value[] = [];
  let line = firstLine;
  let room = MAX_RESPONSE_BYTES - line.length;

  async function readLiteral(size: number): Promise<Value> {
    const label = list.at(-1);
    if (readBody && typeof label === "string" && label.toUpperCase() === "BODY[]") {
      if (size > MAX_MESSAGE_BYTES) throw malformed(`a message of ${size} bytes`);
      return { result: await readBody({ size, chunks: input.readCounted(size) }) };
    }
    room -= size;
    if (room < 0) throw malformed(`a response of over ${MAX_RESPONSE_BYTES} bytes`);
    return size === 0 ? "" : (await input.readExactly(size)).toString("latin1");
  }

  for (let at = 0, count = 0; at < line.length; count++) {
    if (count > MAX_VALUES) throw malformed("a response with too many parts");
    const literal = matchAt(LITERAL, line, at);
    if (literal) {
      list.push(await readLiteral(Number(literal[1])));
      line = await readLine(input, room);
      room -= line.length;
      at = 0;
    } else if (line[at] === " ") {
      at++;
    } else if (line[at] === "(") {
      if (outer.push(list) > MAX_DEPTH) throw malformed("lists nested too deeply");
      list = [];
      at++;
    } else if (line[at] === ")") {
      const parent = outer.pop();
      if (!parent) throw malformed("a list without a start");
      parent.push(list);
      list = parent;
      at++;
    } else if (line[at] === '"') {
      const end = endOfQuoted(line, at);
      list.push(line.slice(at + 1, end - 1).replace(/\\(.)/gs, "$1"));
      at = end;
    } else {
      const atom = matchAt(ATOM, line, at)?.[0] ?? "";
      list.push(atom.toUpperCase() === "NIL" ? null : atom);
      at += atom.length;
    }
  }
  if (outer.length > 0) throw malformed("a list without an end");
  return list;
}

export function textOf(value: Value | undefined): string {
  return typeof value === "string" ? value : "";
}

export function itemsOf(value: Value | undefined): Value[] {
  return Array.isArray(value) ? value : [];
}

export function numberOf(value: Value | undefined): number {
  if (!/^\d{1,15}$/.test(textOf(value))) throw malformed("no number where one must be");
  return Number(value);
}

/** A list of names and values, by name in upper case. */
export function fieldsOf(value: Value | undefined): Map<string, Value> {
  const items = itemsOf(value);
  const fields = new Map<string, Value>();
  for (let at = 0; at + 1 < items.length; at += 2) {
    fields.set(textOf(items[at]).toUpperCase(), items[at + 1] ?? null);
  }
  return fields;
}

export const INFO_ITEMS = "(UID FLAGS RFC822.SIZE INTERNALDATE)";

const SYSTEM_FLAG = /^\\(?:answered|flagged|deleted|seen|draft)$/i;
/** An atom (RFC 3501 §9), and no longer than the store takes. */
const KEYWORD = /^[!#$&'+-[^-z|}~]{1,128}$/;
const MAX_FLAG_BYTES = 2000;
const DATE_TIME = /^ ?(\d\d?)-([a-z]{3})-(\d{4}) (\d\d):(\d\d):(\d\d) ([+-]\d{4})$/i;

/** One that cannot be read is 1970, which is no reason to leave the message behind. */
function secondsOf(text: string): number {
  const [, day, month = "", year, hours, minutes, seconds, zone = ""] = DATE_TIME.exec(text) ?? [];
  const midnight = calendarDay(Number(year), month, Number(day));
  if (midnight === undefined) return 0;
  return (midnight + timeOfDay(Number(hours), Number(minutes), Number(seconds), zone)) / 1000;
}

function flagsOf(value: Value | undefined): string {
  let room = MAX_FLAG_BYTES;
  const names = itemsOf(value).map(textOf);
  const kept = names.filter((name) => {
    if (SYSTEM_FLAG.test(name)) return true;
    room -= name.length + 1;
    return room >= 0 && KEYWORD.test(name);
  });
  return kept.join(" ");
}

/** Undefined for a FETCH that only tells of someone else's change. */
export function toMessageInfo(fields: ReadonlyMap<string, Value>): MessageInfo | undefined {
  if (!["UID", "FLAGS", "RFC822.SIZE", "INTERNALDATE"].every((name) => fields.has(name))) {
    return undefined;
  }
  return {
    uid: numberOf(fields.get("UID")),
    flags: flagsOf(fields.get("FLAGS")),
    size: numberOf(fields.get("RFC822.SIZE")),
    date: secondsOf(textOf(fields.get("INTERNALDATE"))),
  };
}

export function parseUidSet(text: string): Range[] {
  return text.split(",").map((part) => {
    const [, first, last = first] = /^(\d{1,10})(?::(\d{1,10}))?$/.exec(part) ?? [];
    if (first === undefined) throw malformed("a bad set of UIDs");
    return [Math.min(Number(first), Number(last)), Math.max(Number(first), Number(last))];
  });
}
