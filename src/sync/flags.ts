// Flags merge three ways: what one side changed since the last merge is done on the other too.
import { indexKeywords, joinKeywords } from "../store/mail/flags.ts";
import { type Job, mayChange } from "./job.ts";
import type { Link, Pair } from "./memory.ts";
import { ascending, type Both, type Folder, OTHER, SIDES, type SideName, slices } from "./side.ts";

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
