// What every step of one user's sync works with.

import type { Config } from "../config/schema.ts";
import type { SyncPeer } from "../config/sections/sync.ts";
import { StoreRefusal } from "../store/errors.ts";
import { KeyValueStore } from "../store/key-value-store.ts";
import type { Store } from "../store/store.ts";
import type { PairRow, SYNC_KINDS, SyncKey } from "../store/sync/state.ts";
import type { LocalSide } from "./local.ts";
import type { RemoteSide } from "./remote/replica.ts";
import { type Both, type Entry, type Folder, Refusal, type SideName, slices } from "./replica.ts";

// The kept state of one user with one other server.

/** A folder that was on both sides, with each as it was when last dealt with. */
export interface Link extends Both<Folder> {
  readonly id: number;
  readonly name: string;
  /** The direction in which nothing was left to do then. Absent: there has been no such time. */
  readonly settledFor?: SyncPeer["direction"];
  /** What is missing from it was lost, not deleted. */
  readonly isDoubted?: boolean;
}

/** A message that was on both sides, with the flags that each had after the last merge. */
export type Pair = Both<Entry>;

type Kind = (typeof SYNC_KINDS)[keyof typeof SYNC_KINDS];

const PAIRS_PER_WRITE = 1000;

function toRow({ local, remote }: Pair): PairRow {
  const half = ({ uid, flags, size, date }: Entry): [number, string, number, number] => [
    uid,
    flags,
    size,
    date,
  ];
  return [...half(local), ...half(remote)];
}

function toPair([uid, flags, size, date, ...remote]: PairRow): Pair {
  return {
    local: { uid, flags, size, date },
    remote: { uid: remote[0], flags: remote[1], size: remote[2], date: remote[3] },
  };
}

export class Memory {
  constructor(
    private readonly store: Store,
    private readonly key: SyncKey,
  ) {}

  async links(): Promise<Link[]> {
    const rows = await this.store.read("listSyncFolders", this.key);
    return rows.map(({ id, isDoubted, memory }) => ({
      ...(JSON.parse(memory) as Link),
      id,
      isDoubted: isDoubted === 1,
    }));
  }

  async link(folders: Both<Folder>): Promise<Link> {
    const link = { name: folders.local.name, ...folders };
    const memory = JSON.stringify(link);
    return { ...link, id: await this.store.write("addSyncFolder", { ...this.key, memory }) };
  }

  save({ id, isDoubted, ...rest }: Link): Promise<void> {
    const memory = JSON.stringify(rest);
    return this.store.write("saveSyncFolder", { id, isDoubted: isDoubted ? 1 : 0, memory });
  }

  forget({ id }: Link): Promise<void> {
    return this.store.write("forgetSyncFolder", id);
  }

  /** Forgets these links, and doubts all others. */
  doubt(forgotten: readonly Link[]): Promise<void> {
    const forgottenIds = forgotten.map(({ id }) => id);
    return this.store.write("doubtSync", { ...this.key, forgottenIds });
  }

  async pairs({ id: folderId }: Link): Promise<Pair[]> {
    const pairs: Pair[] = [];
    for (;;) {
      const afterUid = pairs.at(-1)?.local.uid ?? 0;
      const rows = await this.store.read("readSyncPairs", { folderId, afterUid });
      if (rows.length === 0) return pairs;
      pairs.push(...rows.map(toPair));
    }
  }

  async savePairs({ id: folderId }: Link, pairs: readonly Pair[]): Promise<void> {
    for (const some of slices(pairs, PAIRS_PER_WRITE)) {
      await this.store.write("changeSyncPairs", { folderId, dropped: [], saved: some.map(toRow) });
    }
  }

  async dropPairs({ id: folderId }: Link, pairs: readonly Pair[]): Promise<void> {
    for (const some of slices(pairs, PAIRS_PER_WRITE)) {
      const dropped = some.map(({ local }) => local.uid);
      await this.store.write("changeSyncPairs", { folderId, dropped, saved: [] });
    }
  }

  recall<Value>(kind: Kind): Promise<Value | undefined> {
    return new KeyValueStore<Value>(this.store, kind).get(this.key.peer, this.key.accountId);
  }

  keep(kind: Kind, value: unknown): Promise<void> {
    const { peer, accountId } = this.key;
    return new KeyValueStore(this.store, kind).set(peer, value, { owner: accountId });
  }
}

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
