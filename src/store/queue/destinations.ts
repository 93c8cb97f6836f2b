import type { Transaction } from "../sql.ts";

/** Call after any change to when a destination's recipients are due. */
export async function refreshDestination(
  transaction: Transaction,
  destination: string,
): Promise<void> {
  await transaction.run("DELETE FROM queue_destinations WHERE destination = ?", destination);
  await transaction.run(
    `INSERT INTO queue_destinations (destination, next_attempt_at)
     SELECT destination, next_attempt_at FROM queue_recipients
     WHERE destination = ? AND next_attempt_at IS NOT NULL
     ORDER BY next_attempt_at LIMIT 1`,
    destination,
  );
}

export async function refreshDestinations(
  transaction: Transaction,
  destinations: readonly string[],
): Promise<void> {
  for (const destination of new Set(destinations)) {
    await refreshDestination(transaction, destination);
  }
}
