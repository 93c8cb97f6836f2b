// Errors in a config, and suggestions for a mistyped name.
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

/** Insertions, deletions, replacements and swaps of neighbours. */
function editDistance(from: string, to: string): number {
  let twoBack: number[] = [];
  let previous = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let row = 1; row <= from.length; row++) {
    const current = [row];
    for (let column = 1; column <= to.length; column++) {
      const same = from[row - 1] === to[column - 1];
      const swapped = from[row - 1] === to[column - 2] && from[row - 2] === to[column - 1];
      current[column] = Math.min(
        (previous[column] ?? 0) + 1,
        (current[column - 1] ?? 0) + 1,
        (previous[column - 1] ?? 0) + (same ? 0 : 1),
        swapped ? (twoBack[column - 2] ?? Infinity) + 1 : Infinity,
      );
    }
    twoBack = previous;
    previous = current;
  }
  return previous[to.length] ?? 0;
}

/** The name that `typed` is most likely a slip for, if any is close. */
export function nearest(typed: string, names: Iterable<string>): string | undefined {
  const lower = typed.toLowerCase();
  let best: string | undefined;
  let toBeat = Math.min(4, Math.max(1, Math.floor(lower.length / 3))) + 1;
  for (const name of names) {
    if (Math.abs(name.length - lower.length) >= toBeat) continue;
    const distance = editDistance(lower, name);
    if (distance >= toBeat) continue;
    best = name;
    toBeat = distance;
  }
  return best;
}

/** The end of an error message; empty if no name is close. */
export function didYouMean(typed: string, names: Iterable<string>): string {
  const name = nearest(typed, names);
  return name === undefined ? "" : `; did you mean ${name}?`;
}
