import type { Snapshot } from "../sql.ts";
import type { QueuedMessage, QueuedRecipient } from "./entries.ts";
import { type RecipientRow, toMessage, toRecipient } from "./rows.ts";

export interface ListedRecipient extends QueuedRecipient {
  /** An attempt is under way. */
  readonly active: boolean;
  readonly nextAttemptAt?: number;
}

export interface ListedMessage {
  readonly message: QueuedMessage;
  readonly size: number;
  readonly recipients: ListedRecipient[];
}

/** One page of the queue in order of arrival. Pass the last id seen to get the next. */
export async function listQueue(
  snapshot: Snapshot,
  { after = "", limit }: { after?: string; limit: number },
): Promise<ListedMessage[]> {
  const rows = await snapshot.all<{ id: string; details: string; size: number }>(
    `SELECT queue_messages.id, details, size FROM queue_messages JOIN bodies ON bodies.id = body_id
     WHERE queue_messages.id > ? ORDER BY queue_messages.id LIMIT ?`,
    after,
    limit,
  );
  const listed: ListedMessage[] = [];
  for (const { id, details, size } of rows) {
    const message = toMessage(id, details);
    const recipients = await snapshot.all<
      RecipientRow & { next_attempt_at: number | null; leased_by: string | null }
    >("SELECT * FROM queue_recipients WHERE message_id = ? ORDER BY position", id);
    listed.push({
      message,
      size: message.trace.length + size,
      recipients: recipients.map((row) => ({
        ...toRecipient(row),
        active: row.leased_by !== null,
        nextAttemptAt: row.next_attempt_at ?? undefined,
      })),
    });
  }
  return listed;
}
