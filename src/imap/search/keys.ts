// Every SEARCH key (RFC 3501 §6.4.4, and the extensions named below).
import { decodeText, decodeUnlabelled, findCharsetDecoder } from "../../message/charsets.ts";
import { DAY_MS, parseHeaderDate } from "../../message/dates.ts";
import { FLAG, indexKeywords } from "../../store/mail/flags.ts";
import { MAX_SEARCH_DEPTH, MAX_SEARCH_KEYS, MAX_SEARCH_STRING_BYTES } from "../limits.ts";
import { CommandError, no, syntaxError } from "../reply.ts";
import type { Message } from "../selected/message.ts";
import type { SelectedRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { readDate } from "../syntax/dates.ts";
import {
  intersectRanges,
  type Range,
  rangesInclude,
  readSequenceSet,
  resolveSet,
  SAVED_RESULT,
} from "../syntax/sequence-set.ts";
import type { Criterion } from "./criterion.ts";
import {
  addressesInclude,
  fieldIncludes,
  fold,
  type Place,
  textIncludes,
  valueIncludes,
} from "./text.ts";

export interface Query {
  readonly criterion: Criterion;
  /** Then the answer gives a modseq too (RFC 7162 §3.1.5). */
  readonly usesModseq: boolean;
  /** Then the result can change while the mailbox does not. */
  readonly usesClock: boolean;
}

interface Parsing extends SelectedRequest {
  readonly charset?: string;
  usesModseq: boolean;
  usesClock: boolean;
  keyCount: number;
  depth: number;
}

/** Reads what follows the key's name. */
type Key = (parsing: Parsing) => Criterion | Promise<Criterion>;
type Comparison = (value: number, given: number) => boolean;

const below: Comparison = (value, given) => value < given;
const equal: Comparison = (value, given) => value === given;
const from: Comparison = (value, given) => value >= given;
const upTo: Comparison = (value, given) => value <= given;
const above: Comparison = (value, given) => value > given;

function byFlags(test: (message: Message) => boolean): Criterion {
  return { kind: "flags", test };
}

function byUids(uids: readonly Range[]): Criterion {
  return { kind: "flags", uids, test: ({ uid }) => rangesInclude(uids, uid) };
}

function not(key: Key): Key {
  return async (parsing) => ({ kind: "not", of: await key(parsing) });
}

function combine(kind: "all" | "any", one: Key, other: Key): Key {
  return async (parsing) => ({ kind, of: [await one(parsing), await other(parsing)] });
}

function flag(bit: number): Key {
  return () => byFlags(({ flags }) => (flags & bit) !== 0);
}

function recent({ view }: Parsing): Criterion {
  return byFlags(({ uid }) => rangesInclude(view.recentUids, uid));
}

function keyword({ reader }: Parsing): Criterion {
  const wanted = reader.space().atom("a keyword").toLowerCase();
  return byFlags(({ keywords }) => keywords !== "" && indexKeywords(keywords).has(wanted));
}

function size(compare: Comparison): Key {
  return ({ reader }) => {
    const given = reader.space().number(Number.MAX_SAFE_INTEGER);
    return byFlags((message) => compare(message.size, given));
  };
}

function dayOf(time: number): number {
  return Math.floor(time / DAY_MS) * DAY_MS;
}

function receivedDay(compare: Comparison): Key {
  return async ({ reader }) => {
    const given = await readDate(reader.space());
    return byFlags(({ receivedAt }) => compare(dayOf(receivedAt), given));
  };
}

/** RFC 8514 §4.3 */
function savedDay(compare: Comparison): Key {
  return async ({ reader }) => {
    const given = await readDate(reader.space());
    return { kind: "identity", test: ({ savedAt }) => compare(dayOf(savedAt), given) };
  };
}

/** RFC 5032 */
function age(compare: Comparison): Key {
  return (parsing) => {
    const given = parsing.reader.space().number();
    if (given === 0) throw syntaxError("Expected a number of seconds above 0");
    const now = parsing.state.dependencies.now();
    parsing.usesClock = true;
    return byFlags(({ receivedAt }) => compare(Math.floor((now - receivedAt) / 1000), given));
  };
}

/** A message has one modseq for all its flags, so the name of a flag is ignored (RFC 7162 §3.1.5). */
async function modseq(parsing: Parsing): Promise<Criterion> {
  const { reader } = parsing;
  if (!/\d/.test(reader.space().peek())) {
    if (!/^\/flags\/./i.test(await reader.string())) throw syntaxError("Expected /flags/<flag>");
    reader.space().require(/priv|shared|all/iy, "PRIV, SHARED or ALL");
    reader.space();
  }
  const given = reader.number(2 ** 63);
  parsing.usesModseq = true;
  return byFlags((message) => message.modseq >= given);
}

function readObjectId(reader: CommandReader): string {
  return reader.space().require(/[\w-]{1,255}(?![\w-])/y, "an object id");
}

/** RFC 8474 §6 */
function emailId({ reader }: Parsing): Criterion {
  const given = readObjectId(reader);
  return { kind: "identity", test: ({ objectId }) => objectId === given };
}

/** No message has one, which RFC 8474 §5.2 allows. */
function threadId({ reader }: Parsing): Criterion {
  readObjectId(reader);
  return byUids([]);
}

function sentDay(compare: Comparison): Key {
  return async ({ reader }) => {
    const given = await readDate(reader.space());
    const test = ({ structure }: Message): boolean => {
      const sent = parseHeaderDate(structure.envelope?.date ?? "");
      return sent !== undefined && compare(sent.day, given);
    };
    return { kind: "structure", test };
  };
}

async function readNeedle({ reader, charset }: Parsing): Promise<string> {
  const bytes = await reader.space().string();
  if (bytes.length > MAX_SEARCH_STRING_BYTES) {
    throw syntaxError(`[LIMIT] A search string may have ${MAX_SEARCH_STRING_BYTES} bytes`);
  }
  return fold(
    charset ? decodeText(Buffer.from(bytes, "latin1"), charset) : decodeUnlabelled(bytes),
  );
}

function addresses(field: "from" | "to" | "cc" | "bcc"): Key {
  return async (parsing) => {
    const needle = await readNeedle(parsing);
    return {
      kind: "structure",
      clue: { needle, places: ["header"] },
      test: ({ structure }) => addressesInclude(structure.envelope?.[field], needle),
    };
  };
}

async function subject(parsing: Parsing): Promise<Criterion> {
  const needle = await readNeedle(parsing);
  return {
    kind: "structure",
    clue: { needle, places: ["header"] },
    test: ({ structure }) => valueIncludes(structure.envelope?.subject, needle),
  };
}

async function header(parsing: Parsing): Promise<Criterion> {
  const name = (await parsing.reader.space().string()).toLowerCase();
  const needle = await readNeedle(parsing);
  return {
    kind: "content",
    clue: { needle, places: ["header"] },
    test: (message) => fieldIncludes(message, name, needle),
  };
}

function text(...places: Place[]): Key {
  return async (parsing) => {
    const needle = await readNeedle(parsing);
    return {
      kind: "content",
      clue: { needle, places },
      test: (message, pace) => textIncludes(message, needle, places, pace),
    };
  };
}

function uids({ reader, view: { numbering } }: Parsing): Criterion {
  const set = readSequenceSet(reader.space());
  if (set === SAVED_RESULT) return byUids(numbering.savedUids);
  return byUids(resolveSet(set, numbering.uidOf(numbering.count)));
}

/**
 * Unlike in FETCH, a number past the end is no error. In a search that is kept up to date, numbers
 * go on meaning the messages that they mean now (RFC 5267 §4.3).
 */
function numbers({ reader, view: { numbering } }: Parsing): Criterion {
  const set = readSequenceSet(reader);
  if (set === SAVED_RESULT) return byUids(numbering.savedUids);
  return byUids(
    numbering.toUidRanges(intersectRanges(resolveSet(set, numbering.count), numbering.all)),
  );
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
  ["ALL", () => byFlags(() => true)],
  ["NOT", not(operand)],
  ["OR", combine("any", operand, operand)],
  ["UID", uids],
  ["ANSWERED", flag(FLAG.answered)],
  ["DELETED", flag(FLAG.deleted)],
  ["DRAFT", flag(FLAG.draft)],
  ["FLAGGED", flag(FLAG.flagged)],
  ["SEEN", flag(FLAG.seen)],
  ["KEYWORD", keyword],
  ["UNANSWERED", not(flag(FLAG.answered))],
  ["UNDELETED", not(flag(FLAG.deleted))],
  ["UNDRAFT", not(flag(FLAG.draft))],
  ["UNFLAGGED", not(flag(FLAG.flagged))],
  ["UNSEEN", not(flag(FLAG.seen))],
  ["UNKEYWORD", not(keyword)],
  ["RECENT", recent],
  ["OLD", not(recent)],
  ["NEW", combine("all", recent, not(flag(FLAG.seen)))],
  ["LARGER", size(above)],
  ["SMALLER", size(below)],
  ["BEFORE", receivedDay(below)],
  ["ON", receivedDay(equal)],
  ["SINCE", receivedDay(from)],
  ["OLDER", age(from)],
  ["YOUNGER", age(upTo)],
  ["SAVEDBEFORE", savedDay(below)],
  ["SAVEDON", savedDay(equal)],
  ["SAVEDSINCE", savedDay(from)],
  ["SAVEDATESUPPORTED", () => byFlags(() => true)],
  ["MODSEQ", modseq],
  ["EMAILID", emailId],
  ["THREADID", threadId],
  ["SENTBEFORE", sentDay(below)],
  ["SENTON", sentDay(equal)],
  ["SENTSINCE", sentDay(from)],
  ["FROM", addresses("from")],
  ["TO", addresses("to")],
  ["CC", addresses("cc")],
  ["BCC", addresses("bcc")],
  ["SUBJECT", subject],
  ["HEADER", header],
  ["BODY", text("body")],
  ["TEXT", text("header", "body")],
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
