// Bringing back expunged mail. Its rows stay in `expunged`, because clients still have to learn
// that the old UIDs are gone.

import type { Snapshot, Transaction } from "../sql.ts";
import { requireMailbox } from "./changes.ts";
import { placeEmail } from "./filing.ts";
import { FLAG } from "./flags.ts";
import { findMailbox, type Mailbox, readMailbox } from "./mailbox-reads.ts";
import { createMailbox } from "./mailbox-writes.ts";

const BATCH_SIZE = 500;

export interface UndeleteQuery {
  readonly accountId: number;
  readonly since: number;
  /** Only what left this folder. */
  readonly folder?: string;
  /** The `emailId` that ended the batch before, or 0. */
  readonly after: number;
}

interface DeletedMessage {
  readonly emailId: number;
  readonly mailboxId: number;
  /** What the folder is called now, or was when it was deleted. */
  readonly folder: string;
  readonly flags: number;
  readonly keywords: string;
  readonly size: number;
  readonly receivedAt: number;
}

/**
 * One batch, each email with the place that it left last. A MOVE leaves a row in `expunged` too,
 * so an email that is still in some mailbox does not count as deleted.
 */
export async function findDeleted(
  snapshot: Snapshot,
  { accountId, since, folder, after }: UndeleteQuery,
): Promise<DeletedMessage[]> {
  const name = "COALESCE(b.name, x.mailbox_name)";
  const rows = await snapshot.all<DeletedMessage>(
    `SELECT email_id AS "emailId", mailbox_id AS "mailboxId", ${name} AS folder, flags,
       x.keywords, size, received_at AS "receivedAt"
     FROM expunged x LEFT JOIN mailboxes b ON b.id = mailbox_id
     WHERE email_id > ? AND x.account_id = ? AND expunged_at >= ? AND ${name} = COALESCE(?, ${name})
       AND NOT EXISTS (SELECT 1 FROM messages WHERE email_id = x.email_id)
     ORDER BY email_id, expunged_at DESC, saved_at DESC LIMIT ?`,
    after,
    accountId,
    since,
    folder ?? null,
    BATCH_SIZE,
  );
  return rows.filter((row, index) => row.emailId !== rows[index - 1]?.emailId);
}

async function findHome(
  transaction: Transaction,
  accountId: number,
  { mailboxId, folder }: DeletedMessage,
): Promise<Mailbox> {
  const place = { accountId, name: folder };
  const existing =
    (await readMailbox(transaction, mailboxId)) ?? (await findMailbox(transaction, place));
  if (existing) return existing;
  await transaction.run(
    "INSERT INTO subscriptions (account_id, name) VALUES (?, ?) ON CONFLICT DO NOTHING",
    accountId,
    folder,
  );
  const id = await createMailbox(transaction, place);
  // It may have been private below a shared folder, so it takes no rights from there.
  await transaction.run("DELETE FROM grants WHERE mailbox_id = ?", id);
  return requireMailbox(transaction, id);
}

/** Restores the batch that `findDeleted` gives, under new UIDs and whatever the quota says. */
export async function undeleteMessages(
  transaction: Transaction,
  query: UndeleteQuery,
): Promise<DeletedMessage[]> {
  const messages = await findDeleted(transaction, query);
  for (const message of messages) {
    const mailbox = await findHome(transaction, query.accountId, message);
    await placeEmail(transaction, mailbox, { ...message, flags: message.flags & ~FLAG.deleted });
  }
  return messages;
}
