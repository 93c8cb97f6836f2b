import { sweepBodyFiles } from "./bodies/files.ts";
import type { Store } from "./store.ts";

/**
 * Forgets what was expunged before `expungedBefore`, and gives its space back to the disk. Each step
 * is short, so deliveries go on in between.
 */
export async function reclaimSpace(
  store: Store,
  expungedBefore: number,
  now: number,
): Promise<void> {
  while (await store.read("hasExpungedBefore", expungedBefore)) {
    await store.write("purgeExpunged", expungedBefore);
  }
  // Files go first: on a full disk, shrinking the database needs room for its log.
  await sweepBodyFiles(store, now);
  while (await store.shrink());
}
