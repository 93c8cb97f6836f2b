import { resolveFolders } from "../config/sections/mailboxes.ts";
import { errorText } from "../log/logger.ts";
import { expireHeld } from "../queue/held.ts";
import { reclaimSpace } from "../store/upkeep/reclaim-space.ts";
import { JumpRecorder, timeAgo } from "./clock-jumps.ts";
import type { Parts } from "./parts.ts";
import { sendQuotaWarnings, watchQuotas } from "./quota-warnings.ts";

const FIRST_RUN_MS = 60_000;
const INTERVAL_MS = 3_600_000;

/** Gives the store the folders that the config names, unless it has them. Never throws. */
export async function applyDefaultFolders({ store, config, log }: Parts): Promise<void> {
  const wanted = resolveFolders(config().folders)
    .filter(({ create }) => create)
    .map(({ name, specialUse, subscribe }) => ({ name, specialUse, subscribe }));
  try {
    if (Bun.deepEquals(wanted, await store.read("listDefaultFolders", undefined))) return;
    await store.write("setDefaultFolders", wanted);
  } catch (error) {
    // A full disk must not keep the server from starting. Housekeeping tries again.
    log.error({ error: errorText(error) }, "cannot set the default folders");
  }
}

async function expireFolders(
  { store, config, log }: Parts,
  ago: (age: number) => number,
): Promise<void> {
  for (const { name, specialUse, expireAfter } of resolveFolders(config().folders)) {
    if (expireAfter === 0) continue;
    const rule = { name, specialUse, savedBefore: ago(expireAfter) };
    let messages = 0;
    for (const mailboxId of await store.read("findExpiringMailboxes", rule)) {
      let expired: number;
      do {
        expired = await store.write("expireMessages", { mailboxId, savedBefore: rule.savedBefore });
        messages += expired;
      } while (expired > 0);
    }
    if (messages > 0) log.info({ folder: name, messages }, "expired");
  }
}

/** Gives back the space of what is no longer needed. With nothing to do, it writes nothing. */
export async function keepHouse(parts: Parts, now = parts.now()): Promise<void> {
  const { store, config } = parts;
  const gaps = await store.read("listClockGaps", undefined);
  const ago = (age: number): number => timeAgo(now, age, gaps);
  // For an hour after a jump the sweep goes by the old time, or a new file would look abandoned.
  await reclaimSpace(store, ago(config().mailboxes.undelete_time), ago(INTERVAL_MS) + INTERVAL_MS);
  await expireFolders(parts, ago);
  await expireHeld(parts, ago);
  await store.write("expireHistory", ago(config().trace.keep_time));
  await store.write("trimGateMemories", { now });
  await applyDefaultFolders(parts);
  await sendQuotaWarnings(parts);
}

/** Returns the function that stops it. */
export function startHousekeeping(parts: Parts): () => void {
  const clock = new JumpRecorder(parts);
  const stopWatchingQuotas = watchQuotas(parts);
  let stopped = false;
  const run = async (): Promise<void> => {
    try {
      await keepHouse(parts, await clock.read());
    } catch (error) {
      if (!stopped) parts.log.error({ error: errorText(error) }, "housekeeping failed");
    }
    if (!stopped) timer = setTimeout(run, INTERVAL_MS);
  };
  let timer = setTimeout(run, FIRST_RUN_MS);
  return () => {
    stopped = true;
    stopWatchingQuotas();
    clearTimeout(timer);
  };
}
