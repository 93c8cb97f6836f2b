import { errorText } from "../log/logger.ts";
import { sweepBodyFiles } from "../store/bodies/sweep.ts";
import type { Parts } from "./parts.ts";

const FIRST_RUN_MS = 60_000;
const INTERVAL_MS = 3_600_000;
/** For this long, a session that has not been told of an expunge can still read the message. */
const KEEP_EXPUNGED_MS = 3_600_000;

/** Gives back the space of what is no longer needed. With nothing to remove, it writes nothing. */
export async function keepHouse({ store, config, now }: Parts): Promise<void> {
  const cutoff = now() - KEEP_EXPUNGED_MS;
  while (await store.read("hasExpungedBefore", cutoff)) await store.write("purgeExpunged", cutoff);
  await store.write("expireHistory", now() - config().log.history_age);
  await sweepBodyFiles(store, now());
}

/** Returns the function that stops it. */
export function startHousekeeping(parts: Parts): () => void {
  let stopped = false;
  const run = async (): Promise<void> => {
    await keepHouse(parts).catch((error: unknown) => {
      if (!stopped) parts.log.error({ error: errorText(error) }, "housekeeping failed");
    });
    if (!stopped) timer = setTimeout(run, INTERVAL_MS);
  };
  let timer = setTimeout(run, FIRST_RUN_MS);
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
