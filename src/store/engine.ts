// What the Store asks of a database engine, in values that can cross to a Worker.
import type { Topic } from "./events.ts";

export interface Call {
  readonly operation: string;
  readonly input: unknown;
}

export type Outcome =
  | { readonly value: unknown }
  | { readonly refusal: string; readonly message: string }
  | { readonly failure: "full" | "unavailable"; readonly message: string };

export interface Commit {
  /** One for each call, in order. */
  readonly outcomes: Outcome[];
  readonly topics: Topic[];
  /** Whether the commit wrote anything, and so shows that the disk takes writes. */
  readonly wrote: boolean;
  /** Set when the commit as a whole failed. */
  readonly problem?: string;
}

export interface Engine {
  /** Sees every commit that has been answered, and never waits for one that has not. */
  read(call: Call): Promise<Outcome>;
  /** Runs the calls in order and syncs them together. One that fails does not undo the others. */
  commit(calls: Call[], now: number): Promise<Commit>;
  /** Whether another process has committed since this was last asked. */
  changedElsewhere(): Promise<boolean>;
  /** Gives a bounded part of the free space back to the disk. False once there is none left. */
  shrink(): Promise<boolean>;
  close(): Promise<void>;
}
