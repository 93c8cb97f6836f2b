import { indexKeywords, joinKeywords } from "../mailbox/message.ts";
import { SYNC_KINDS } from "../store/sync/state.ts";
import { isRefusal, type Job, type Link, mayChange, type Pair } from "./job.ts";
import {
  ascending,
  type Both,
  type Folder,
  OTHER,
  SIDES,
  type SideName,
  slices,
} from "./replica.ts";

// Flags merge three ways: what one side changed since the last merge is done on the other too.

export interface Merging {
  /** Each side's flags at the last merge. */
  readonly before: Both<string>;
  readonly now: Pair;
}

const MERGES_PER_BATCH = 2000;

export function sameFlags(one: string, other: string): boolean {
  return one === other || (without(one, other) === "" && without(other, one) === "");
}

function without(flags: string, taken: string): string {
  const index = indexKeywords(flags);
  for (const key of indexKeywords(taken).keys()) index.delete(key);
  return joinKeywords(index);
}

/** Two copies with no common past get the flags of both, but \Deleted only if both have it. */
export function firstMerging(now: Pair): Merging {
  const isMarked = SIDES.some((side) => indexKeywords(now[side].flags).has("\\deleted"));
  const flags = isMarked ? "\\Deleted" : "";
  return { before: { local: flags, remote: flags }, now };
}

/** Returns the flags that each message then has on `side`. */
async function mergeInto(
  job: Job,
  side: SideName,
  folder: Folder,
  mergings: readonly Merging[],
): Promise<string[]> {
  const source = OTHER[side];
  const target = job.sides[side];
  const uidsByChange = { add: new Map<string, number[]>(), remove: new Map<string, number[]>() };
  const results: string[] = [];
  for (const { before, now } of mergings) {
    const { uid, flags } = now[side];
    const gained = without(without(now[source].flags, before[source]), flags);
    const result = without(flags, without(before[source], now[source].flags));
    const change = {
      add: gained && (await target.keepable(folder, gained)),
      remove: without(flags, result),
    };
    for (const mode of ["add", "remove"] as const) {
      const uids = uidsByChange[mode].get(change[mode]) ?? [];
      if (change[mode] !== "") uidsByChange[mode].set(change[mode], uids);
      uids.push(uid);
    }
    if (change.add || change.remove) job.changes[side].flags_changed++;
    results.push(joinKeywords(indexKeywords(result, change.add)));
  }
  // Never as a whole set, which would undo what a client has changed meanwhile.
  for (const mode of ["add", "remove"] as const) {
    for (const [flags, uids] of uidsByChange[mode]) {
      await target.changeFlags(folder, ascending(uids), { mode, flags });
    }
  }
  return results;
}

/** Also saves the pairs. */
export async function mergeFlags(
  job: Job,
  link: Link,
  folders: Both<Folder>,
  mergings: readonly Merging[],
): Promise<void> {
  for (const some of slices(mergings, MERGES_PER_BATCH)) {
    let pairs = some.map(({ now }) => now);
    for (const side of SIDES.filter((one) => mayChange(job, one))) {
      const flags = await mergeInto(job, side, folders[side], some);
      pairs = pairs.map((pair, at) => ({ ...pair, [side]: { ...pair[side], flags: flags[at] } }));
    }
    await job.memory.savePairs(link, pairs);
  }
}

// Subscriptions merge three ways, as flags do.

export interface Subscriptions {
  readonly before: Both<string[]>;
  readonly now: Both<string[]>;
}

export async function readSubscriptions({ memory, sides }: Job): Promise<Subscriptions> {
  const before = await memory.recall<Both<string[]>>(SYNC_KINDS.subscriptions);
  const local = (await sides.local.listSubscriptions()).sort();
  const remote = (await sides.remote.listSubscriptions()).sort();
  return { before: before ?? { local: [], remote: [] }, now: { local, remote } };
}

export function haveChanged({ before, now }: Subscriptions): boolean {
  return !Bun.deepEquals(before, now);
}

export async function mergeSubscriptions(job: Job): Promise<void> {
  const { before, now } = await readSubscriptions(job);
  if (!haveChanged({ before, now })) return;
  const after = { ...now };
  for (const side of SIDES.filter((one) => mayChange(job, one))) {
    const [old, wanted] = [new Set(before[OTHER[side]]), new Set(now[OTHER[side]])];
    const own = new Set(now[side]);
    for (const name of old.symmetricDifference(wanted)) {
      if (own.has(name) === wanted.has(name)) continue;
      try {
        await job.sides[side].setSubscribed(name, wanted.has(name));
        if (!own.delete(name)) own.add(name);
      } catch (error) {
        // A server may refuse the name of a folder that is gone (RFC 3501 §6.3.6).
        if (!isRefusal(error)) throw error;
      }
    }
    after[side] = [...own].sort();
  }
  await job.memory.keep(SYNC_KINDS.subscriptions, after);
}
