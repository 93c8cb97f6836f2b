// Putting a delivered message into a mailbox.
import type { Transaction } from "../sql.ts";
import { ensureAccount } from "./accounts.ts";

export interface Filing {
  readonly account: string;
  /** Header fields to stand before the body, as a byte string. */
  readonly trace: string;
  /** Such as `\Junk`. If absent, or if the account has no such folder, INBOX. */
  readonly specialUse?: string;
}

export interface Filed {
  readonly mailbox: string;
  readonly uid: number;
}

export async function fileBody(
  transaction: Transaction,
  body: { readonly id: number; readonly size: number },
  { account, trace, specialUse }: Filing,
): Promise<Filed> {
  const accountId = await ensureAccount(transaction, account);
  const mailbox = await transaction.get<{ id: number; name: string; uid: number; modseq: number }>(
    `SELECT id, name, uid_next AS uid, highest_modseq + 1 AS modseq FROM mailboxes
     WHERE account_id = ? AND (name = 'INBOX' OR special_use = ?)
     ORDER BY name = 'INBOX' LIMIT 1`,
    accountId,
    specialUse ?? null,
  );
  if (!mailbox) throw new Error(`${account} has no INBOX`);

  const emailId = await transaction.insert(
    "INSERT INTO emails (body_id, trace) VALUES (?, ?)",
    body.id,
    trace,
  );
  await transaction.run(
    `INSERT INTO messages
       (mailbox_id, uid, modseq, flags, keywords, size, received_at, saved_at, email_id)
     VALUES (?, ?, ?, 0, '', ?, ?, ?, ?)`,
    mailbox.id,
    mailbox.uid,
    mailbox.modseq,
    trace.length + body.size,
    transaction.now,
    transaction.now,
    emailId,
  );
  await transaction.run(
    "UPDATE mailboxes SET uid_next = ?, highest_modseq = ? WHERE id = ?",
    mailbox.uid + 1,
    mailbox.modseq,
    mailbox.id,
  );
  transaction.publish(`mailbox:${mailbox.id}`);
  return { mailbox: mailbox.name, uid: mailbox.uid };
}
