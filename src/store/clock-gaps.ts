import type { Snapshot, Transaction } from "./sql.ts";

export const upkeepTables: string[] = [
  // A copy of what the config says, because an account is made inside whichever transaction first
  // needs it.
  `CREATE TABLE default_folders (
    name TEXT PRIMARY KEY,
    position INTEGER NOT NULL,
    special_use TEXT,
    subscribe INTEGER NOT NULL
  )`,
  // Stretches of the clock that may never have passed. They count towards no message's age.
  `CREATE TABLE clock_gaps (
    began_at INTEGER NOT NULL,
    ended_at INTEGER NOT NULL
  )`,
];

export interface ClockGap {
  readonly beganAt: number;
  readonly endedAt: number;
}

/** The latest first. */
export function listClockGaps(snapshot: Snapshot): Promise<ClockGap[]> {
  return snapshot.all(
    `SELECT began_at AS "beganAt", ended_at AS "endedAt" FROM clock_gaps ORDER BY ended_at DESC`,
  );
}

/** The latest time at which the store is known to have been in use, or 0. */
export async function readLastActivity(snapshot: Snapshot): Promise<number> {
  const times = await snapshot.values<[number | null]>(
    "SELECT MAX(usage_changed_at) FROM accounts UNION ALL SELECT MAX(ended_at) FROM clock_gaps",
  );
  return Math.max(...times.map(([time]) => time ?? 0));
}

/** A jump back takes back as much of the earlier gaps as now lies in the future. */
export async function recordClockJump(
  transaction: Transaction,
  { from, to }: { from: number; to: number },
): Promise<void> {
  const earlier = Math.min(from, to);
  await transaction.run("DELETE FROM clock_gaps WHERE began_at >= ?", earlier);
  await transaction.run("UPDATE clock_gaps SET ended_at = ? WHERE ended_at > ?", earlier, earlier);
  if (to <= from) return;
  await transaction.run("INSERT INTO clock_gaps (began_at, ended_at) VALUES (?, ?)", from, to);
}
