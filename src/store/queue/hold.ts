// A held message has no `next_attempt_at`, so the search for work never meets it.
import type { Transaction } from "../sql.ts";
import { refreshDestinations } from "./destinations.ts";

/** Call after giving a message's recipients a time. Takes it away again if the message is held. */
export async function applyHold(transaction: Transaction, messageId: string): Promise<void> {
  const held = await transaction.get(
    "SELECT 1 FROM queue_messages WHERE id = ? AND held = 1",
    messageId,
  );
  if (!held) return;
  const changed = await transaction.values<[string]>(
    "UPDATE queue_recipients SET next_attempt_at = NULL WHERE message_id = ? RETURNING destination",
    messageId,
  );
  await refreshDestinations(transaction, changed.flat());
}
