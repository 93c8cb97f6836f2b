// regexp_table(5) and pcre_table(5). Patterns are put into the syntax of RE2, which matches in
// linear time.
import { RE2JS } from "re2js";
import { type Condition, openRules, readNegation } from "./rules.ts";
import type { OpenBackend } from "./table.ts";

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

const posix: Dialect = (pattern, flags) => {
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

interface Pattern {
  readonly expression: RE2JS;
  readonly negated: boolean;
  readonly rest: string;
}

const SUBSTITUTION = /\$(?:\$|\{(\w*)\}|\((\w*)\)|(\w*))/g;

function readPattern(text: string, dialect: Dialect): Pattern {
  const { negated, rest } = readNegation(text);
  const [delimiter = "0"] = rest;
  if (/[a-z\d]/i.test(delimiter)) throw new Error("expected a pattern such as /^text$/");
  let end = 1;
  while (end < rest.length && rest[end] !== delimiter) end += rest[end] === "\\" ? 2 : 1;
  if (end >= rest.length) throw new Error(`the pattern has no closing ${delimiter}`);
  const [flags = ""] = rest.slice(end + 1).split(/[\s!]/, 1);
  const expression = dialect(rest.slice(1, end), flags);
  return { expression, negated, rest: rest.slice(end + 1 + flags.length) };
}

function substitute(template: string, group: (index: number) => string): string {
  return template.replace(SUBSTITUTION, (whole, braced, bracketed, plain) =>
    whole === "$$" ? "$" : group(Number(braced ?? bracketed ?? plain)),
  );
}

function readCondition(text: string, dialect: Dialect): Condition<string> {
  const first = readPattern(text, dialect);
  // The old form /this/!/but not this/.
  const second = first.rest.startsWith("!") ? readPattern(first.rest, dialect) : undefined;
  const patterns = second ? [first, second] : [first];
  const rest = (second ?? first).rest.trim();

  let hasGroups = false;
  const plain = substitute(rest, (index) => {
    if (!(index >= 1)) throw new Error("expected $1, ${1} or $$ where the result has a $");
    if (first.negated || index > first.expression.groupCount()) {
      throw new Error(`the pattern captures nothing for $${index}`);
    }
    hasGroups = true;
    return "";
  });
  return {
    rest,
    matches: (key) => patterns.every(({ expression, negated }) => expression.test(key) !== negated),
    result(key: string): string {
      if (!hasGroups) return plain;
      const groups = first.expression.exec(key);
      return substitute(rest, (index) => groups?.[index] ?? "");
    },
  };
}

function opener(dialect: Dialect): OpenBackend {
  return (source, context) =>
    openRules(source, context, {
      readKey: (key) => key,
      readCondition: (text) => readCondition(text, dialect),
    });
}

export const openRegexp = opener(posix);
export const openPcre = opener(pcre);
