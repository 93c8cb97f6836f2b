// How many recipients each account has sent to, by the hour.
import type { Snapshot, Transaction } from "../sql.ts";

const HOUR_MS = 3_600_000;
const HOURS_COUNTED = 24;

export const sentTables: string[] = [
  `CREATE TABLE sent_counts (
    account TEXT NOT NULL,
    hour INTEGER NOT NULL,
    recipients INTEGER NOT NULL,
    PRIMARY KEY (account, hour)
  )`,
];

interface Day {
  readonly account: string;
  readonly now: number;
}

/** Recipients to count against an account's limit. */
export interface Charge extends Day {
  readonly recipients: number;
  readonly limit: number;
}

/** Hours that lie ahead were counted by a wrong clock, and are left out. */
export async function readSentCount(snapshot: Snapshot, { account, now }: Day): Promise<number> {
  const hour = Math.floor(now / HOUR_MS);
  const row = await snapshot.get<{ total: number | null }>(
    `SELECT SUM(recipients) AS total FROM sent_counts
     WHERE account = ? AND hour > ? AND hour <= ?`,
    account,
    hour - HOURS_COUNTED,
    hour + 1,
  );
  return Number(row?.total ?? 0);
}

/** False, and nothing is counted, if these recipients would go beyond the limit. */
export async function countSent(
  transaction: Transaction,
  { recipients, limit, ...day }: Charge,
): Promise<boolean> {
  if ((await readSentCount(transaction, day)) + recipients > limit) return false;
  const hour = Math.floor(day.now / HOUR_MS);
  await transaction.run(
    "DELETE FROM sent_counts WHERE account = ? AND hour <= ?",
    day.account,
    hour - HOURS_COUNTED,
  );
  await transaction.run(
    `INSERT INTO sent_counts (account, hour, recipients) VALUES (?, ?, ?)
     ON CONFLICT (account, hour)
     DO UPDATE SET recipients = sent_counts.recipients + excluded.recipients`,
    day.account,
    hour,
    recipients,
  );
  return true;
}
