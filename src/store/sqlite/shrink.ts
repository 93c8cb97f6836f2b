import type { SqliteDriver } from "./driver.ts";

/** Of 4 KB each. A step holds up other writes, so it is small. */
const PAGES_PER_STEP = 512;
/** So few are soon used again, and not worth a write to the flash. */
const PAGES_LEFT_FREE = 32;

async function countFreePages(driver: SqliteDriver): Promise<number> {
  const row = await driver.get<{ freelist_count: number }>("PRAGMA freelist_count");
  return row?.freelist_count ?? 0;
}

/** Gives some of the database's free pages back to the disk. False if there were none to give. */
export async function shrink(driver: SqliteDriver): Promise<boolean> {
  const before = await countFreePages(driver);
  if (before <= PAGES_LEFT_FREE) return false;
  // It frees a page for each row that is asked of it.
  await driver.all(`PRAGMA incremental_vacuum(${PAGES_PER_STEP})`);
  // The file is cut only when the log is folded into it.
  await driver.all("PRAGMA wal_checkpoint(PASSIVE)");
  return (await countFreePages(driver)) < before;
}
