// INBOX as POP3 reads and changes it.
import type { Snapshot, Transaction } from "../sql.ts";
import { removeMessages } from "./expunge.ts";
import { storeFlags } from "./flag-writes.ts";
import { FLAG } from "./flags.ts";
import type { UidRange } from "./message-reads.ts";

const PAGE_SIZE = 5000;

export type MaildropRow = [uid: number, size: number, emailId: number, oldUidl: string | null];

/** One page, in order of UID. The one after the last is empty. */
export function listMaildrop(
  snapshot: Snapshot,
  { mailboxId, afterUid, uidNext }: { mailboxId: number; afterUid: number; uidNext: number },
): Promise<MaildropRow[]> {
  return snapshot.values(
    `SELECT uid, size, email_id, pop3_uidl FROM messages JOIN emails ON emails.id = email_id
     WHERE mailbox_id = ? AND uid > ? AND uid < ? ORDER BY uid LIMIT ?`,
    mailboxId,
    afterUid,
    uidNext,
    PAGE_SIZE,
  );
}

export interface MaildropUpdate {
  readonly mailboxId: number;
  readonly retrieved: UidRange[];
  readonly deleted: UidRange[];
}

/** POP3's UPDATE state (RFC 1939 §6): all of it happens, or none. */
export async function updateMaildrop(
  transaction: Transaction,
  { mailboxId, retrieved, deleted }: MaildropUpdate,
): Promise<void> {
  await removeMessages(transaction, { mailboxId, ranges: deleted });
  const change = { mode: "add", flags: FLAG.seen, keywords: "" } as const;
  await storeFlags(transaction, { mailboxId, ranges: retrieved, change });
}
