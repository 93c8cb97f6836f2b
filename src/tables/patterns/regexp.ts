// regexp_table(5) and pcre_table(5).
import type { RE2JS } from "re2js";
import type { OpenBackend } from "../table.ts";
import { type Dialect, pcre, posix } from "./dialects.ts";
import { type Condition, openRules, readNegation } from "./rules.ts";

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
