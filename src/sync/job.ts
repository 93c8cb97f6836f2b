// What every step of one user's sync works with.
import type { Config } from "../config/schema.ts";
import type { SyncPeer } from "../config/sections/sync.ts";
import { StoreRefusal } from "../store/errors.ts";
import type { Store } from "../store/store.ts";
import type { LocalSide } from "./local.ts";
import type { Memory } from "./memory.ts";
import type { RemoteSide } from "./remote/remote.ts";
import { type Both, type Folder, Refusal, type SideName } from "./side.ts";

/** What was changed on one side. */
export interface Changes {
  added: number;
  flags_changed: number;
  expunged: number;
  folders_changed: number;
  scripts_changed: number;
}

export interface Job {
  readonly store: Store;
  readonly config: Config;
  readonly direction: SyncPeer["direction"];
  readonly sides: { readonly local: LocalSide; readonly remote: RemoteSide };
  readonly memory: Memory;
  readonly changes: Both<Changes>;
  /** What was left undone. */
  readonly problems: Set<string>;
  readonly signal: AbortSignal;
  note(text: string): void;
  progress(folder: string, done: number, total: number): void;
}

/** Each side's folders, by name. */
export type Trees = Both<Map<string, Folder>>;

const MAX_PROBLEMS = 100;

export function mayChange({ direction }: Job, side: SideName): boolean {
  return direction !== (side === "local" ? "push" : "pull");
}

export function addProblem({ problems }: Job, text: string): void {
  if (problems.size < MAX_PROBLEMS) problems.add(text);
}

export function isRefusal(error: unknown): error is Error {
  return error instanceof Refusal || error instanceof StoreRefusal;
}

/** False if a side refused, which becomes a problem of `subject`. */
export async function attempt(
  job: Job,
  subject: string,
  step: () => Promise<unknown>,
): Promise<boolean> {
  job.signal.throwIfAborted();
  try {
    await step();
    return true;
  } catch (error) {
    if (!isRefusal(error)) throw error;
    addProblem(job, `${subject}: ${error.message}`);
    return false;
  }
}
