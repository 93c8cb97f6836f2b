// POSIX and PCRE patterns, put into the syntax of RE2, which matches in linear time.
import { RE2JS } from "re2js";

export type Dialect = (pattern: string, flags: string) => RE2JS;

function notLinear(what: string): Error {
  return new Error(`the pattern has ${what}, which cannot be matched in linear time`);
}

/** Each flag toggles its default. */
function readFlags(flags: string, known: string, defaults: string): Set<string> {
  const on = new Set(defaults);
  for (const flag of flags) {
    if (!known.includes(flag)) throw new Error(`unknown flag "${flag}" after the pattern`);
    if (!on.delete(flag)) on.add(flag);
  }
  return on;
}

const POSIX_TOKEN = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]|\\.|\{,\d+\}|./gsu;

/** The GNU extensions. Before any other letter, a backslash means nothing. */
const GNU_ESCAPES: Record<string, string> = {
  "<": "\\b",
  ">": "\\b",
  "`": "\\A",
  "'": "\\z",
  ...Object.fromEntries([..."bBsSwW"].map((letter) => [letter, `\\${letter}`])),
};

function translatePosixToken(token: string, extended: boolean): string {
  // Between POSIX brackets, a backslash is itself.
  if (token.startsWith("[")) return token.replaceAll("\\", "\\\\");
  if (token.startsWith("{,") && extended) return `{0${token.slice(1)}`;
  const escaped = token.startsWith("\\") ? token.slice(1) : undefined;
  // In the basic syntax, these are operators only after a backslash.
  if (!extended && /^\\?[(){}|+?]$/.test(token)) return escaped ?? `\\${token}`;
  if (!escaped) return token;
  if (/[1-9]/.test(escaped)) throw notLinear("a back-reference");
  return GNU_ESCAPES[escaped] ?? RE2JS.quote(escaped);
}

export const posix: Dialect = (pattern, flags) => {
  const on = readFlags(flags, "imx", "ix");
  const translated = pattern.replace(POSIX_TOKEN, (token) =>
    translatePosixToken(token, on.has("x")),
  );
  const modes = `${on.has("i") ? "i" : ""}${on.has("m") ? "m" : "s"}`;
  return RE2JS.compile(`(?${modes})${translated}`, RE2JS.LONGEST_MATCH);
};

const PCRE_TOKEN =
  /\\Q.*?(?:\\E|$)|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]|\\.|\(\?#[^)]*\)|\(\?[=!>(R&\d]|[*+?]\+|./gsu;

const PCRE_ESCAPES: Record<string, string> = {
  "\\h": "[ \\t]",
  "\\H": "[^ \\t]",
  "\\e": "\\x1b",
  "\\R": "(?:\\r\\n|[\\n\\r])",
  "\\Z": "(?:\\n?\\z)",
};

function translatePcreToken(token: string, extended: boolean): string {
  if (/^\\[1-9gk]$/.test(token)) throw notLinear("a back-reference");
  if (/^\(\?[=!]$/.test(token)) throw notLinear("a look-ahead");
  if (token.startsWith("(?#") || (extended && /^\s$/.test(token))) return "";
  if (token.startsWith("(?")) throw notLinear("an atomic, conditional or recursive group");
  if (/^[*+?]\+$/.test(token)) throw notLinear("a possessive quantifier");
  if (token.startsWith("[")) return token.replace(/\\./g, (one) => (one === "\\h" ? " \\t" : one));
  return PCRE_ESCAPES[token] ?? token;
}

export const pcre: Dialect = (pattern, flags) => {
  const on = readFlags(flags, "imsxAEUX", "is");
  const translated = pattern.replace(PCRE_TOKEN, (token) => translatePcreToken(token, on.has("x")));
  const modes = [..."imsU"].filter((flag) => on.has(flag)).join("");
  const anchor = on.has("A") ? "\\A" : "";
  return RE2JS.compile(`${anchor}(?${modes}:${translated})`, RE2JS.LOOKBEHINDS);
};
