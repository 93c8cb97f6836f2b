// The `name = value` files that define Postfix's SQL and LDAP tables.
import type { Config } from "../../config/schema.ts";
import { readTextFile } from "../../config/text-file.ts";
import { errorText } from "../../log/logger.ts";
import { lineError, logicalLines } from "../lines.ts";
import type { BackendContext } from "../table.ts";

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
