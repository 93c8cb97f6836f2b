import { basename } from "node:path";
import { formatKey, type Key } from "./toml/keys.ts";

/** No message repeats a value from the file, other than an address: any might be a password. */
export interface Problem {
  readonly key: Key;
  readonly message: string;
}

export interface PlacedProblem extends Problem {
  readonly line: number;
}

/** Its message has a line for each problem, in the order of the file. */
export class ConfigError extends Error {
  constructor(
    file: string,
    readonly problems: readonly PlacedProblem[],
  ) {
    const lines = problems
      .toSorted((one, other) => one.line - other.line)
      .map(({ line, key, message }) =>
        [`${basename(file)}:${line}`, formatKey(key), message].filter(Boolean).join(": "),
      );
    super([...new Set(lines)].join("\n"));
  }
}

/** Whether a message starts with `file:line`. */
export function hasPlace(message: string): boolean {
  return /^[^\s:]+:\d+: /.test(message);
}
