// Subscriptions merge three ways, as flags do.
import { SYNC_KINDS } from "../store/sync/state.ts";
import { isRefusal, type Job, mayChange } from "./job.ts";
import { type Both, OTHER, SIDES } from "./side.ts";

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
