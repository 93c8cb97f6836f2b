// The match types (RFC 5228 §2.7, RFC 5231), shared by every test that compares strings.
import { didYouMean } from "../../config/nearest.ts";
import { fromByteString, toByteString } from "../../message/header.ts";
import type { Parameter, Parameters } from "../language/definition.ts";
import { Fault, quote } from "../language/problems.ts";
import type { Scope } from "../language/scope.ts";
import { truncate } from "../language/strings.ts";
import type { Values } from "../language/values.ts";
import { LIMITS } from "../limits.ts";
import type { Run } from "../run.ts";
import { COMPARATORS, type Comparator, DEFAULT_COMPARATOR, unicodeUpper } from "./comparators.ts";
import { compileRegex, matchRegex } from "./regex.ts";
import { matchWildcards } from "./wildcards.ts";

const RELATIONS = new Map<string, (value: string, key: string) => boolean>([
  ["gt", (value, key) => value > key],
  ["ge", (value, key) => value >= key],
  ["lt", (value, key) => value < key],
  ["le", (value, key) => value <= key],
  ["eq", (value, key) => value === key],
  ["ne", (value, key) => value !== key],
]);

const relation: Parameter = {
  kind: "string",
  group: "match",
  extension: "relational",
  constant: true,
  check: (text) =>
    RELATIONS.has(text.toLowerCase())
      ? undefined
      : `${quote(text)} is not one of ${[...RELATIONS.keys()].join(", ")}`,
};

export const MATCH_TAGS: Parameters = {
  ":comparator": { kind: "string", constant: true },
  ":is": { group: "match" },
  ":contains": { group: "match" },
  ":matches": { group: "match" },
  ":regex": { group: "match", extension: "regex" },
  ":value": relation,
  ":count": relation,
};

function comparatorName(values: Values): string {
  return values.optional(":comparator")?.toLowerCase() ?? DEFAULT_COMPARATOR;
}

export function checkMatch(values: Values, scope: Scope): void {
  const name = comparatorName(values);
  if (!COMPARATORS.has(name)) {
    throw new Fault(`unknown comparator ${quote(name)}${didYouMean(name, COMPARATORS.keys())}`);
  }
  const isBuiltIn = name === DEFAULT_COMPARATOR || name === "i;octet";
  // Dovecot takes i;unicode-casemap without a require.
  if (name === "i;ascii-numeric") scope.need(name, `comparator-${name}`);
  const type = values.choice(":contains", ":matches", ":regex");
  if (type && (name === "i;ascii-numeric" || (type === ":regex" && !isBuiltIn))) {
    throw new Fault(`${type} cannot be used with the comparator ${name}`);
  }
  if (type !== ":regex") return;
  let size = 0;
  for (const key of values.list("keys")) {
    size += compileRegex(key, name === DEFAULT_COMPARATOR).programSize();
    if (size > LIMITS.patternsSize)
      throw new Fault("these regular expressions are too large for one test");
  }
}

export class Matcher {
  readonly type: string;
  readonly comparator: Comparator;
  private readonly name: string;

  constructor(
    private readonly run: Run,
    private readonly values: Values,
    readonly keys: readonly string[] = values.list("keys"),
  ) {
    this.type = values.choice(":contains", ":matches", ":regex", ":value", ":count") ?? ":is";
    this.name = comparatorName(values);
    this.comparator = COMPARATORS.get(this.name) as Comparator;
  }

  /** The result of the test. It sets the match values (RFC 5229 §3.2). */
  async any(candidates: readonly string[], count = candidates.length): Promise<boolean> {
    for (const value of this.type === ":count" ? [String(count)] : candidates) {
      const found = await this.one(value, this.run.frame.script.extensions.has("variables"));
      if (!found) continue;
      if (found.length > 0) {
        this.run.frame.matches = found
          .slice(0, LIMITS.matchValues + 1)
          .map((text) => truncate(text, LIMITS.variableBytes));
      }
      return true;
    }
    return false;
  }

  /** The match values, if the type has any, of the first key that matches. */
  async one(value: string, wantsGroups = false): Promise<readonly string[] | undefined> {
    const folded = await this.run.metered(() => this.comparator.fold(value));
    for (const key of this.keys) {
      const found = await this.run.metered(() => this.compare(value, folded, key, wantsGroups));
      this.run.trace("matching", () => `${quote(value)} ${this.type} ${quote(key)}: ${!!found}`);
      if (found) return found;
    }
    return undefined;
  }

  private compare(
    value: string,
    folded: string,
    key: string,
    wantsGroups: boolean,
  ): string[] | undefined {
    const { type, name } = this;
    if (type === ":regex")
      return matchRegex(compileRegex(key, name !== "i;octet"), value, wantsGroups);
    if (type === ":matches" && name === "i;unicode-casemap") {
      const text = fromByteString(value).normalize();
      const pattern = unicodeUpper(fromByteString(key).normalize());
      const spans = matchWildcards(pattern, unicodeUpper(text));
      return spans?.map((span) => toByteString(text.slice(...span)));
    }
    const wanted = this.comparator.fold(key);
    if (type === ":matches") {
      return matchWildcards(wanted, folded)?.map((span) => value.slice(...span));
    }
    if (type === ":contains") return folded.includes(wanted) ? [] : undefined;
    const holds = RELATIONS.get(this.values.optional(type)?.toLowerCase() ?? "eq");
    return holds?.(folded, wanted) ? [] : undefined;
  }
}
