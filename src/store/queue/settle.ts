import { releaseBody } from "../bodies/rows.ts";
import { StoreRefusal } from "../errors.ts";
import type { Transaction } from "../sql.ts";
import { refreshDestination } from "./destinations.ts";
import { applyEffects, bodyStorer, insertRecipients } from "./enqueue.ts";
import type { Applied, Settlement } from "./entries.ts";
import { applyHold } from "./hold.ts";

/** Refusing undoes the whole settlement, so one that is sent twice files and bounces only once. */
function requireLease(rowsChanged: number): void {
  if (rowsChanged === 0) throw new StoreRefusal("lease-lost", "the recipient is no longer leased");
}

/** Ends a lease. Filing, bouncing and retiring are one transaction: none happens without the rest. */
export async function settleJob(
  transaction: Transaction,
  { node, messageId, retired, deferred, added, ...effects }: Settlement & { node: string },
): Promise<Applied> {
  const body = await transaction.get<{ id: number; size: number }>(
    `SELECT bodies.id, size FROM queue_messages JOIN bodies ON bodies.id = body_id
     WHERE queue_messages.id = ?`,
    messageId,
  );
  if (!body) throw new StoreRefusal("lease-lost", "the message is no longer queued");

  if (added?.length) {
    const highest = await transaction.get<{ position: number }>(
      "SELECT max(position) AS position FROM queue_recipients WHERE message_id = ?",
      messageId,
    );
    const first = (highest?.position ?? 0) + 1;
    const numbered = added.map((recipient, index) => ({ ...recipient, position: first + index }));
    await insertRecipients(transaction, messageId, numbered);
  }

  for (const { position } of retired) {
    requireLease(
      await transaction.run(
        "DELETE FROM queue_recipients WHERE message_id = ? AND position = ? AND leased_by = ?",
        messageId,
        position,
        node,
      ),
    );
  }
  const store = bodyStorer(transaction);
  const applied = await applyEffects(transaction, effects, async (own) =>
    own ? store(own) : body,
  );

  for (const { recipient, until } of deferred) {
    const { position, destination, ...details } = recipient;
    // The clock may have been set back since `until` was chosen.
    const latest = details.waiting ? transaction.now + details.waiting.length : until;
    requireLease(
      await transaction.run(
        `UPDATE queue_recipients
         SET destination = ?, next_attempt_at = ?, leased_by = NULL, details = ?
         WHERE message_id = ? AND position = ? AND leased_by = ?`,
        destination,
        Math.min(until, latest),
        JSON.stringify(details),
        messageId,
        position,
        node,
      ),
    );
    await refreshDestination(transaction, destination);
  }

  if (deferred.length > 0 || added?.length) await applyHold(transaction, messageId);

  const finished = await transaction.run(
    `DELETE FROM queue_messages WHERE id = ?
       AND NOT EXISTS (SELECT 1 FROM queue_recipients WHERE message_id = queue_messages.id)`,
    messageId,
  );
  if (finished) await releaseBody(transaction, body.id);
  return applied;
}
