import type { Store } from "../store.ts";

/** A younger file may belong to another process that is about to commit it. */
const GRACE_MS = 3_600_000;

/** Removes the files that no body names: released ones, and those that a crash left behind. */
export async function sweepBodyFiles(store: Store, now: number): Promise<number> {
  const { bodies } = store;
  let removed = 0;
  for await (const names of bodies.storage.listForSweep()) {
    // Asked before the database is: a file leaves this set only after its commit.
    const settled = names.filter((file) => !bodies.unfinished.has(file));
    for (const file of await store.read("findUnusedFiles", settled)) {
      const modified = (await bodies.storage.modifiedAt(file)) ?? now;
      if (now - modified < GRACE_MS) continue;
      await bodies.storage.remove(file);
      removed++;
    }
  }
  return removed;
}
