import { MAILBOX_COLUMNS, type MailboxState } from "../mail/mailbox-reads.ts";
import { deleteMailbox } from "../mail/mailbox-writes.ts";
import type { Snapshot, Transaction } from "../sql.ts";

export function listMailboxStates(snapshot: Snapshot, accountId: number): Promise<MailboxState[]> {
  return snapshot.all(`SELECT ${MAILBOX_COLUMNS} FROM mailboxes WHERE account_id = ?`, accountId);
}

/** Whether it did. No message can arrive between the look and the deletion. */
export async function deleteEmptyMailbox(transaction: Transaction, id: number): Promise<boolean> {
  const empty = await transaction.get<MailboxState>(
    `SELECT ${MAILBOX_COLUMNS} FROM mailboxes
     WHERE id = ? AND NOT EXISTS (SELECT 1 FROM messages WHERE mailbox_id = mailboxes.id)`,
    id,
  );
  if (empty) await deleteMailbox(transaction, empty);
  return empty !== undefined;
}
