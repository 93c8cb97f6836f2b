// Tables of rules that are tried in order, in `if` … `endif` blocks: cidr_table(5), and what
// regexp.ts builds on.

import { errorText } from "../base/errors.ts";
import { splitBracedList, unbrace } from "../config/table-name.ts";
import { type Network, parseNetwork } from "../message/ip.ts";
import {
  type Backend,
  type BackendContext,
  found,
  type Lookup,
  NOT_FOUND,
  type OpenBackend,
} from "./table.ts";
import { type Line, lineError, watchFile } from "./text-file.ts";

export interface Condition<Key> {
  matches(key: Key): boolean;
  /** What follows the pattern on its line. */
  readonly rest: string;
  /** The result for a key that matches, if it is not just `rest`. */
  result?(key: Key): string;
}

interface RuleSyntax<Key> {
  /** Undefined for a key that no rule can match, not even a negated one. */
  readKey(key: string): Key | undefined;
  readCondition(text: string): Condition<Key>;
}

interface Rule<Key> {
  readonly condition: Condition<Key>;
  readonly line: Line;
  /** For an `if`: the index of the first rule after its block. */
  end?: number;
}

function readRules<Key>(lines: readonly Line[], syntax: RuleSyntax<Key>): Rule<Key>[] {
  const rules: Rule<Key>[] = [];
  const open: Rule<Key>[] = [];
  for (const line of lines) {
    try {
      if (/^endif\b/i.test(line.text)) {
        const block = open.pop();
        if (!block) throw new Error("endif has no if");
        if (!/^endif\s*(#|$)/i.test(line.text)) throw new Error("expected nothing after endif");
        block.end = rules.length;
        continue;
      }
      const [keyword = ""] = /^if\b\s*/i.exec(line.text) ?? [];
      const rule = { condition: syntax.readCondition(line.text.slice(keyword.length)), line };
      if (keyword && /^[^#]/.test(rule.condition.rest)) {
        throw new Error("expected nothing after the pattern of an if; do not indent its rules");
      }
      if (!keyword && !rule.condition.rest) throw new Error("expected a result after the pattern");
      if (keyword) open.push(rule);
      rules.push(rule);
    } catch (error) {
      throw lineError(line, errorText(error));
    }
  }
  if (open[0]) throw lineError(open[0].line, "if has no endif");
  return rules;
}

function applyRules<Key>(rules: readonly Rule<Key>[], key: Key): Lookup {
  let skipTo = 0;
  for (const [index, { condition, line, end }] of rules.entries()) {
    if (index < skipTo) continue;
    if (!condition.matches(key)) skipTo = end ?? 0;
    else if (end === undefined) return found(condition.result?.(key) ?? condition.rest, line.rule);
  }
  return NOT_FOUND;
}

/** `source` is a file, or `{ {rule}, {rule} }`. */
export async function openRules<Key>(
  source: string,
  context: BackendContext,
  syntax: RuleSyntax<Key>,
): Promise<Backend> {
  const inline = unbrace(source);
  const inlineLines = splitBracedList(inline ?? "").map((text) => ({ text, rule: context.name }));
  const inlineRules = readRules(inlineLines, syntax);
  const rules =
    inline === undefined
      ? await watchFile(source, context, (lines) => readRules(lines, syntax))
      : async (): Promise<Rule<Key>[]> => inlineRules;
  return {
    async find(text: string): Promise<Lookup> {
      const key = syntax.readKey(text);
      return key === undefined ? NOT_FOUND : applyRules(await rules(), key);
    },
  };
}

/** Takes off any number of `!`. */
export function readNegation(text: string): { negated: boolean; rest: string } {
  const rest = text.replace(/^[!\s]+/, "");
  const marks = text.slice(0, text.length - rest.length).replace(/\s/g, "");
  return { negated: marks.length % 2 === 1, rest };
}

function readCondition(text: string): Condition<Network> {
  const { negated, rest } = readNegation(text);
  const [pattern = ""] = rest.split(/\s/, 1);
  const network = parseNetwork(pattern.replace(/^\[(.*)\]$/, "$1"));
  if (!network) throw new Error('expected an IP address or a network such as "192.0.2.0/24"');
  const hostBits = BigInt((network.family === 4 ? 32 : 128) - network.prefixLength);
  const prefix = network.bits >> hostBits;
  if (prefix << hostBits !== network.bits) {
    throw new Error(`${pattern} has bits set beyond its prefix length`);
  }
  return {
    // As in Postfix, a negated IPv4 network says nothing about an IPv6 address.
    matches: ({ family, bits }) =>
      family === network.family && (bits >> hostBits === prefix) !== negated,
    rest: rest.slice(pattern.length).trim(),
  };
}

export const openCidr: OpenBackend = (source, context) =>
  openRules(source, context, {
    readKey: (key) => (/[/[\]]/.test(key) ? undefined : parseNetwork(key)),
    readCondition,
  });
