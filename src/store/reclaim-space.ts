import { sweepBodyFiles } from "./bodies/files.ts";
import type { Store } from "./store.ts";

export async function purgeExpunged(store: Store, before: number): Promise<void> {
  for (;;) {
    const accountIds = await store.read("listAccountsToPurge", before);
    if (accountIds.length === 0) return;
    await store.write("purgeExpunged", { before, accountIds });
  }
}

/**
 * Forgets what was expunged before `expungedBefore`, and gives its space back to the disk. Each step
 * is short, so deliveries go on in between.
 */
export async function reclaimSpace(
  store: Store,
  expungedBefore: number,
  now: number,
): Promise<void> {
  await purgeExpunged(store, expungedBefore);
  // Files go first: on a full disk, shrinking the database needs room for its log.
  await sweepBodyFiles(store, now);
  while (await store.shrink());
}
