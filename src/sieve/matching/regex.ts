// `:regex`: POSIX extended expressions over bytes, run by RE2 in linear time.
import { RE2JS } from "re2js";
import { errorText } from "../../log/logger.ts";
import { Fault, quote } from "../language/problems.ts";
import { LIMITS } from "../limits.ts";
import { expandedSize } from "./regex-size.ts";
import { checkWork } from "./wildcards.ts";

/** In compiled instructions, with some added for each entry. */
const CACHE_SIZE = 200_000;
const ENTRY_SIZE = 100;
const MAX_PROGRAM_SIZE = 2 * LIMITS.patternSize;
const PRIVATE_USE = 0xe000;
const BRACKETS_OR_ESCAPE = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]?|\\.|\{,/gs;
/** The GNU forms that RE2 spells in another way. */
const SPELLINGS: Readonly<Record<string, string>> = {
  "\\<": "\\b",
  "\\>": "\\b",
  "\\`": "\\A",
  "\\'": "\\z",
  "{,": "{0,",
};

const compiled = new Map<string, RE2JS>();
let cachedSize = 0;

/** Moves bytes beyond ASCII to where RE2 does not take them for Latin-1 letters with a case. */
function hideHighBytes(bytes: string): string {
  return bytes.replace(/[\x80-\xff]/g, (byte) =>
    String.fromCharCode(PRIVATE_USE + byte.charCodeAt(0)),
  );
}

function translate(pattern: string): string {
  return pattern.replace(BRACKETS_OR_ESCAPE, (piece) => {
    // In POSIX a backslash between brackets is just a backslash.
    if (piece.startsWith("[")) return piece.replaceAll("\\", "\\\\");
    if (/^\\[1-9]/.test(piece)) throw new Error("back-references are not supported");
    return SPELLINGS[piece] ?? (/^\\[^bBdDsSwW!-/:-@[-`{-~]/.test(piece) ? piece.slice(1) : piece);
  });
}

/** Throws a Fault for a pattern that is wrong or too large. */
export function compileRegex(pattern: string, ignoreCase: boolean): RE2JS {
  const flags = RE2JS.DOTALL | RE2JS.LONGEST_MATCH | (ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
  const key = `${flags} ${pattern}`;
  let regex = compiled.get(key);
  if (regex) return regex;
  try {
    if (pattern.length > LIMITS.patternSize) throw new Error("it is too large");
    const translated = hideHighBytes(translate(pattern));
    if (expandedSize(translated) > MAX_PROGRAM_SIZE) throw new Error("it is too large");
    regex = RE2JS.compile(translated, flags);
    if (regex.programSize() > MAX_PROGRAM_SIZE) throw new Error("it is too large");
  } catch (error) {
    throw new Fault(`invalid regular expression ${quote(pattern)}: ${errorText(error)}`);
  }
  if (cachedSize > CACHE_SIZE) {
    compiled.clear();
    cachedSize = 0;
  }
  cachedSize += regex.programSize() + ENTRY_SIZE;
  compiled.set(key, regex);
  return regex;
}

/** What the whole expression and each group matched, or undefined. Groups cost much more time. */
export function matchRegex(regex: RE2JS, value: string, wantsGroups = true): string[] | undefined {
  checkWork(value.length, regex.programSize());
  const input = hideHighBytes(value);
  if (!regex.test(input)) return undefined;
  if (!wantsGroups) return [];
  const matcher = regex.matcher(input);
  matcher.find();
  return Array.from({ length: matcher.groupCount() + 1 }, (_, group) =>
    value.slice(Math.max(0, matcher.start(group)), Math.max(0, matcher.end(group))),
  );
}
