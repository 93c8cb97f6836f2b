import type { BodyContent } from "../bodies/rows.ts";
import type { Snapshot } from "../sql.ts";
import type { QueuedMessage, QueuedRecipient } from "./entries.ts";
import { type RecipientRow, toMessage, toRecipient } from "./rows.ts";

export { listLiveNodes } from "./nodes.ts";
export { readReceipts } from "./receipts.ts";

export interface ListedRecipient extends QueuedRecipient {
  /** An attempt is under way. */
  readonly active: boolean;
  readonly nextAttemptAt?: number;
}

export interface ListedMessage {
  readonly message: QueuedMessage;
  readonly size: number;
  readonly held: boolean;
  readonly recipients: ListedRecipient[];
}

interface MessageRow {
  readonly id: string;
  readonly details: string;
  readonly size: number;
  readonly held: number;
}

async function toListed(snapshot: Snapshot, row: MessageRow): Promise<ListedMessage> {
  const message = toMessage(row.id, row.details);
  const recipients = await snapshot.all<
    RecipientRow & { next_attempt_at: number | null; leased_by: string | null }
  >("SELECT * FROM queue_recipients WHERE message_id = ? ORDER BY position", row.id);
  return {
    message,
    size: message.trace.length + row.size,
    held: row.held === 1,
    recipients: recipients.map((recipient) => ({
      ...toRecipient(recipient),
      active: recipient.leased_by !== null,
      nextAttemptAt: recipient.next_attempt_at ?? undefined,
    })),
  };
}

/** One page of the queue in order of arrival. Pass the last id seen to get the next. */
export async function listQueue(
  snapshot: Snapshot,
  { after = "", limit, onlyHeld }: { after?: string; limit: number; onlyHeld?: boolean },
): Promise<ListedMessage[]> {
  const rows = await snapshot.all<MessageRow>(
    `SELECT queue_messages.id, details, size, held
     FROM queue_messages JOIN bodies ON bodies.id = body_id
     WHERE queue_messages.id > ? AND held >= ? ORDER BY queue_messages.id LIMIT ?`,
    after,
    onlyHeld ? 1 : 0,
    limit,
  );
  const listed: ListedMessage[] = [];
  for (const row of rows) listed.push(await toListed(snapshot, row));
  return listed;
}

export async function readQueued(
  snapshot: Snapshot,
  id: string,
): Promise<(ListedMessage & { body: BodyContent }) | undefined> {
  const row = await snapshot.get<MessageRow & BodyContent>(
    `SELECT queue_messages.id, details, held, size, file, data
     FROM queue_messages
     JOIN bodies ON bodies.id = queue_messages.body_id
     LEFT JOIN body_data ON body_data.body_id = bodies.id
     WHERE queue_messages.id = ?`,
    id,
  );
  if (!row) return undefined;
  const { size, file, data } = row;
  return { ...(await toListed(snapshot, row)), body: { size, file, data } };
}
