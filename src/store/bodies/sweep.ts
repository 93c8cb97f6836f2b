import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { errorCode } from "../../log/logger.ts";
import type { Store } from "../store.ts";

/** A younger file may belong to another process that is about to commit it. */
const GRACE_MS = 3_600_000;
const BODY_FILE = /^[\da-f]{32}$/;

async function list(folder: string): Promise<string[]> {
  try {
    return await readdir(folder);
  } catch (error) {
    if (errorCode(error) === "ENOENT" || errorCode(error) === "ENOTDIR") return [];
    throw error;
  }
}

/** Removes the files that no body names: released ones, and those that a crash left behind. */
export async function sweepBodyFiles(store: Store, now: number): Promise<number> {
  const { bodies } = store;
  let removed = 0;
  for (const shard of await list(bodies.folder)) {
    const names = await list(join(bodies.folder, shard));
    // Asked before the database is: a file leaves this set only after its commit.
    const settled = names.filter((file) => BODY_FILE.test(file) && !bodies.unfinished.has(file));
    for (const file of await store.read("findUnusedFiles", settled)) {
      const modified = await stat(bodies.pathOf(file)).then(
        ({ mtimeMs }) => mtimeMs,
        () => now,
      );
      if (now - modified < GRACE_MS) continue;
      await bodies.remove(file);
      removed++;
    }
  }
  return removed;
}
