import type { Transaction } from "../sql.ts";
import { refreshDestinations } from "./destinations.ts";

export interface FlushStep {
  /** Absent: the mail of all domains. */
  readonly domain?: string;
  /** The `last` of the step before. */
  readonly after: string;
  /** Of recipients, though a message is never split. */
  readonly limit: number;
}

/** Makes the next waiting mail due now, in the order of its ids. No `last`: there was no more. */
export async function flushStep(
  transaction: Transaction,
  { domain, after, limit }: FlushStep,
): Promise<{ recipients: number; last?: string }> {
  const range = domain === undefined ? "message_id > ?" : "domain = ? AND message_id > ?";
  const start = domain === undefined ? [after] : [domain, after];
  const ids = await transaction.values<[string]>(
    `SELECT message_id FROM queue_recipients WHERE ${range} ORDER BY message_id LIMIT ?`,
    ...start,
    limit,
  );
  const last = ids.at(-1)?.[0];
  if (last === undefined) return { recipients: 0 };

  // The `+ 0` keeps the planner on the ids, off the index of a long backlog.
  const changed = await transaction.values<[string]>(
    `UPDATE queue_recipients SET next_attempt_at = ?
     WHERE ${range} AND message_id <= ? AND next_attempt_at + 0 > ? RETURNING destination`,
    transaction.now,
    ...start,
    last,
    transaction.now,
  );
  await refreshDestinations(transaction, changed.flat());
  if (changed.length > 0) transaction.publish("queue");
  return { recipients: changed.length, last };
}
