// `:regex`: POSIX extended expressions over bytes, run by RE2 in linear time.

import { RE2JS } from "re2js";
import { BoundedMap } from "../../base/bounded-map.ts";
import { errorText } from "../../base/errors.ts";
import { LIMITS } from "../capabilities.ts";
import { quote, ScriptError } from "../language/problems.ts";

const CACHE_BYTES = 16 * 1024 * 1024;
/** Roughly what an expression takes, beside the states that RE2 keeps from matching with it. */
const ENTRY_BYTES = 8000;
const INSTRUCTION_BYTES = 80;
/** Instructions times groups: while matching, each instruction may hold the place of every group. */
const MAX_GROUP_PLACES = 1_000_000;
const MAX_PROGRAM_SIZE = 2 * LIMITS.patternSize;
const PRIVATE_USE = 0xe000;
const BRACKETS_OR_ESCAPE = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]?|\\.|\{,/gs;
const IN_BRACKETS = /^\[\^?|\[:\w+:\]|(.)-([^\]])/gs;
/** The GNU forms that RE2 spells in another way. */
const SPELLINGS: Readonly<Record<string, string>> = {
  "\\<": "\\b",
  "\\>": "\\b",
  "\\`": "\\A",
  "\\'": "\\z",
  "{,": "{0,",
};

/** Moves bytes beyond ASCII to where RE2 does not take them for Latin-1 letters with a case. */
function hideHighBytes(bytes: string): string {
  return bytes.replace(/[\x80-\xff]/g, (byte) =>
    String.fromCharCode(PRIVATE_USE + byte.charCodeAt(0)),
  );
}

/** A range from ASCII to a hidden byte would take in every letter of Unicode between them. */
function splitRanges(brackets: string): string {
  return brackets.replace(IN_BRACKETS, (piece, low = "", high = "") =>
    low <= "\x7f" && high >= "\x80" ? `${low}-\x7f\x80-${high}` : piece,
  );
}

function translate(pattern: string): string {
  return pattern.replace(BRACKETS_OR_ESCAPE, (piece) => {
    // In POSIX a backslash between brackets is just a backslash.
    if (piece.startsWith("[")) return splitRanges(piece).replaceAll("\\", "\\\\");
    if (/^\\[1-9]/.test(piece)) throw new Error("back-references are not supported");
    return SPELLINGS[piece] ?? (/^\\[^bBdDsSwW!-/:-@[-`{-~]/.test(piece) ? piece.slice(1) : piece);
  });
}

/** A bracket expression, an escape, a repeat with its counts, or any one character. */
const PIECE = /\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]?|\\.|\{(\d+)(?:,(\d*))?\}|./gs;

/**
 * How many characters and classes a pattern has once its repeats are written out. RE2 does that as it
 * compiles, so `a{1000}` many times over would fill the memory before its size could be asked for.
 */
export function expandedSize(pattern: string): number {
  const enclosing: number[] = [];
  let size = 0;
  let lastItem = 0;
  for (const [piece, least, most] of pattern.matchAll(PIECE)) {
    if (piece === "(") {
      enclosing.push(size);
    } else if (piece === ")") {
      lastItem = size - (enclosing.pop() ?? 0);
    } else if (least !== undefined) {
      const copies = Math.max(1, Number(most || least));
      size += lastItem * (copies - 1);
      lastItem *= copies;
    } else if (!"*+?|".includes(piece)) {
      lastItem = 1;
      size++;
    }
  }
  return size;
}

/** Throws a ScriptError for a pattern that is wrong or too large. */
export function compileRegex(pattern: string, ignoreCase: boolean): RE2JS {
  const flags = RE2JS.DOTALL | RE2JS.LONGEST_MATCH | (ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
  try {
    if (pattern.length > LIMITS.patternSize) throw new Error("it is too large");
    const translated = hideHighBytes(translate(pattern));
    if (expandedSize(translated) > MAX_PROGRAM_SIZE) throw new Error("it is too large");
    const regex = RE2JS.compile(translated, flags);
    const size = regex.programSize();
    if (size > MAX_PROGRAM_SIZE || size * regex.groupCount() > MAX_GROUP_PLACES) {
      throw new Error("it is too large");
    }
    return regex;
  } catch (error) {
    throw new ScriptError(`invalid regular expression ${quote(pattern)}: ${errorText(error)}`);
  }
}

export class RegexCache {
  private readonly entries = new BoundedMap<string, { regex: RE2JS; bytes: number }>(
    CACHE_BYTES,
    ({ bytes }) => bytes,
  );

  compile(pattern: string, ignoreCase: boolean): RE2JS {
    const key = `${ignoreCase} ${pattern}`;
    const known = this.entries.get(key);
    if (known) return known.regex;
    const regex = compileRegex(pattern, ignoreCase);
    this.entries.set(key, { regex, bytes: ENTRY_BYTES + regex.programSize() * INSTRUCTION_BYTES });
    return regex;
  }

  /** What the whole expression and each group matched, or undefined. Groups cost much more time. */
  match(
    pattern: string,
    ignoreCase: boolean,
    value: string,
    wantsGroups = true,
  ): string[] | undefined {
    const regex = this.compile(pattern, ignoreCase);
    const input = hideHighBytes(value);
    // RE2 keeps up to 8 MB of states for each expression.
    const { dfa } = regex.re2();
    const room = dfa.memBudget;
    const matches = regex.test(input);
    if (dfa.memBudget < room) this.grow(`${ignoreCase} ${pattern}`, room - dfa.memBudget);
    if (!matches) return undefined;
    if (!wantsGroups) return [];
    const matcher = regex.matcher(input);
    matcher.find();
    regex.reset();
    const length = Math.min(matcher.groupCount(), LIMITS.matchValues) + 1;
    return Array.from({ length }, (_, group) =>
      value.slice(Math.max(0, matcher.start(group)), Math.max(0, matcher.end(group))),
    );
  }

  private grow(key: string, bytes: number): void {
    const entry = this.entries.peek(key);
    if (entry) this.entries.set(key, { ...entry, bytes: entry.bytes + bytes });
  }
}
