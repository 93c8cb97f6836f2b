// `$name`, `${name?value}` and their kin, as postconf(5) has them.

type Lookup = (name: string) => string;

const COMPARISONS: Record<string, (order: number) => boolean> = {
  "==": (order) => order === 0,
  "!=": (order) => order !== 0,
  "<": (order) => order < 0,
  "<=": (order) => order <= 0,
  ">=": (order) => order >= 0,
  ">": (order) => order > 0,
};

const MAX_VALUE_LENGTH = 1024 * 1024;
const MAX_NESTING = 100;

/** What is inside the bracket that `text` starts with, and what follows it. */
function bracketed(text: string): [inside: string, rest: string] {
  const [open, close] = text.startsWith("(") ? "()" : "{}";
  let depth = 0;
  for (let at = 0; at < text.length; at++) {
    if (text[at] === open && ++depth > MAX_NESTING) throw new Error("brackets are nested too deep");
    if (text[at] === close && --depth === 0) return [text.slice(1, at), text.slice(at + 1)];
  }
  throw new Error(`a "${open}" is not closed`);
}

function compare(left: string, right: string, asLevels: boolean): number {
  const areNumbers = /^\d+$/.test(left) && /^\d+$/.test(right);
  if (asLevels || areNumbers) return left.localeCompare(right, "en", { numeric: true });
  return left < right ? -1 : Number(left > right);
}

/** `branches` is `?value`, `:value` or `?{value}:{value}`. */
function choose(holds: boolean, branches: string, lookup: Lookup): string {
  const isWanted = branches.startsWith("?") === holds;
  const text = branches.slice(1);
  if (!text.trimStart().startsWith("{")) return isWanted ? expand(text, lookup) : "";
  const [first, rest] = bracketed(text.trimStart());
  if (isWanted) return expand(first, lookup);
  return rest.trim().startsWith(":") ? choose(false, rest.trim(), lookup) : "";
}

function evaluate(expression: string, lookup: Lookup): string {
  if (!expression.trimStart().startsWith("{")) {
    const [, name, branches] = /^\s*(\w+)\s*([?:].*)?$/s.exec(expression) ?? [];
    if (!name) throw new Error("expected a name after $");
    return branches ? choose(lookup(name) !== "", branches, lookup) : lookup(name);
  }
  const [left, rest] = bracketed(expression.trimStart());
  const [, operator = "", level, more = ""] = /^\s*([=!<>]=?)(level)?\s*(\{.*)$/s.exec(rest) ?? [];
  const test = COMPARISONS[operator];
  if (!test) throw new Error("expected a comparison such as {a} == {b}");
  const [right, branches] = bracketed(more);
  const holds = test(compare(expand(left, lookup), expand(right, lookup), level !== undefined));
  if (!branches.trim()) return holds ? "true" : "";
  return choose(holds, branches.trim(), lookup);
}

/** `lookup` gives a value that is already expanded. Throws what is wrong with the syntax. */
export function expand(text: string, lookup: Lookup): string {
  let result = "";
  let rest = text;
  for (let at = rest.indexOf("$"); at >= 0; at = rest.indexOf("$")) {
    result += rest.slice(0, at);
    rest = rest.slice(at + 1);
    if (/^[{(]/.test(rest)) {
      const [inside, after] = bracketed(rest);
      result += evaluate(inside, lookup);
      rest = after;
    } else {
      const [name = ""] = /^(?:\w+|\$)/.exec(rest) ?? [];
      result += /^\w/.test(name) ? lookup(name) : "$";
      rest = rest.slice(name.length);
    }
    if (result.length > MAX_VALUE_LENGTH) throw new Error("the value is longer than 1 MB");
  }
  return result + rest;
}
