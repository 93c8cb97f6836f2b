// What Postfix's SQL and LDAP tables share: the `name = value` files that define them, and the
// variables `%s`, `%u`, `%d` and `%1` … `%9`.

import { errorText } from "../base/errors.ts";
import type { Config } from "../config/schema.ts";
import { type DomainPattern, parseDomainPattern } from "../config/sections/delivery.ts";
import { readTextFile } from "../config/text-file.ts";
import {
  type Backend,
  type BackendContext,
  findInDomainList,
  found,
  type Lookup,
  NOT_FOUND,
} from "./table.ts";
import { lineError, logicalLines } from "./text-file.ts";

const MAX_FILE_BYTES = 1024 * 1024;

/** No message repeats a value: any might be a password. */
export class Parameters {
  private readonly unused: Set<string>;

  private constructor(
    private readonly file: string,
    private readonly entries: ReadonlyMap<string, { value: string; rule: string }>,
    private readonly config: Config,
  ) {
    this.unused = new Set(entries.keys());
  }

  static async read(file: string, { config }: BackendContext): Promise<Parameters> {
    const { text } = await readTextFile(config.resolvePath(file), MAX_FILE_BYTES);
    const entries = logicalLines(text, file).map((line) => {
      const [, name, value = ""] = /^(\w+)\s*=\s*(.*)$/s.exec(line.text) ?? [];
      if (!name) throw lineError(line, "expected name = value");
      return [name.toLowerCase(), { value, rule: line.rule }] as const;
    });
    return new Parameters(file, new Map(entries), config);
  }

  problem(name: string, message: string): Error {
    return new Error(`${this.entries.get(name)?.rule ?? `${this.file}:1`}: ${name}: ${message}`);
  }

  text(name: string): string | undefined {
    this.unused.delete(name);
    return this.entries.get(name)?.value;
  }

  required(name: string): string {
    const value = this.text(name);
    if (!value) throw this.problem(name, "is missing");
    return value;
  }

  list(name: string, otherwise = ""): string[] {
    return (this.text(name) ?? otherwise).split(/[\s,]+/).filter(Boolean);
  }

  count(name: string, otherwise: number): number {
    const value = this.text(name);
    if (value && !/^\d{1,6}$/.test(value)) throw this.problem(name, "expected a whole number");
    return value ? Number(value) : otherwise;
  }

  choice<Word extends string>(name: string, words: readonly [Word, ...Word[]]): Word {
    const value = this.text(name)?.toLowerCase() || words[0];
    const word = words.find((one) => one === value);
    if (!word) throw this.problem(name, `expected one of ${words.join(", ")}`);
    return word;
  }

  flag(name: string): boolean {
    return this.choice(name, ["no", "yes"]) === "yes";
  }

  /** The content of the file that a parameter names. */
  async content(name: string): Promise<string | undefined> {
    const path = this.text(name);
    if (!path) return undefined;
    const file = await readTextFile(this.config.resolvePath(path), MAX_FILE_BYTES).catch(
      (error: unknown) => Promise.reject(this.problem(name, errorText(error))),
    );
    return file.text;
  }

  /** Call it last. */
  reportUnused(warn: (message: string) => void): void {
    for (const name of this.unused) warn(this.problem(name, "has no effect here").message);
  }
}

export const VARIABLE = /%[sudSUD1-9]/;

/** Where `expansion_limit` sets none. */
export const MAX_RESULTS = 10_000;

function partOf(letter: string, text: string): string | undefined {
  const at = text.lastIndexOf("@");
  const domain = at < 0 ? "" : text.slice(at + 1);
  if (letter === "s") return text;
  if (letter === "u") return at < 0 ? text : text.slice(0, at);
  return letter === "d" ? domain : domain.split(".").at(-Number(letter));
}

/**
 * Lower-case letters take parts of `value`, and the other variables parts of `key`. Undefined if a
 * part is missing, which means that there is nothing to ask, or no result.
 */
export function expand(
  template: string,
  key: string,
  { value = key, quote = (text: string): string => text } = {},
): string | undefined {
  let isComplete = true;
  const expanded = template.replace(/%([%sudSUD1-9])/g, (_, letter: string) => {
    if (letter === "%") return "%";
    const part = partOf(letter.toLowerCase(), "sud".includes(letter) ? value : key);
    if (!part) isComplete = false;
    return quote(part ?? "");
  });
  return isComplete ? expanded : undefined;
}

export function checkTemplate(parameters: Parameters, name: string, template: string): string {
  if (/%(?![sudSUD1-9])/.test(template.replaceAll("%%", ""))) {
    throw parameters.problem(name, "expected %s, %u, %d, %1 to %9 or %% where it has a %");
  }
  return template;
}

function readDomains(parameters: Parameters): DomainPattern[] {
  return parameters.list("domain").map((text) => {
    const pattern = parseDomainPattern(text);
    if (!pattern) {
      throw parameters.problem("domain", "expected domains, or tables such as hash:file");
    }
    return pattern;
  });
}

/** Adds `domain`, `result_format` and `expansion_limit` to a source of values. */
export function queryBackend(
  parameters: Parameters,
  { name, tables, warn }: BackendContext,
  source: { valuesOf(key: string): Promise<string[]>; close(): Promise<void> },
): Backend {
  const domains = readDomains(parameters);
  const limit = parameters.count("expansion_limit", 0) || MAX_RESULTS;
  const oldFormat = parameters.text("result_filter");
  const format = parameters.text("result_format") || oldFormat || "%s";
  checkTemplate(parameters, "result_format", format);
  parameters.reportUnused(warn);

  async function find(given: string): Promise<Lookup> {
    const key = given.toLowerCase();
    if (key.includes("\0")) return NOT_FOUND;
    if (domains.length > 0) {
      const at = key.lastIndexOf("@");
      const listed =
        at > 0 ? await findInDomainList(tables, domains, key.slice(at + 1)) : NOT_FOUND;
      if (listed.status !== "found") return listed;
    }
    const values = (await source.valuesOf(key)).filter(Boolean);
    const results = values.flatMap((value) => expand(format, key, { value }) ?? []);
    if (results.length > limit) {
      throw new Error(`the number of results is over the limit of ${limit}`);
    }
    return results.length > 0 ? found(results.join(), name) : NOT_FOUND;
  }
  return { find, close: source.close };
}
