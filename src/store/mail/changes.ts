// What every change to a mailbox's messages begins and ends with.
import { StoreRefusal } from "../errors.ts";
import type { Transaction } from "../sql.ts";
import { type Mailbox, readMailbox } from "./mailbox-reads.ts";

const MAX_UID = 2 ** 32 - 1;

export async function requireMailbox(transaction: Transaction, id: number): Promise<Mailbox> {
  const mailbox = await readMailbox(transaction, id);
  if (!mailbox) throw new StoreRefusal("nonexistent", "The mailbox was deleted");
  return mailbox;
}

/** The modseq for the rows of a change. `mailbox` must be read anew after each `recordChange`. */
export function nextModseq(mailbox: Mailbox): number {
  return mailbox.highestModseq + 1;
}

/** Uses up `nextModseq`, and a UID for each added message, and tells those who listen. */
export async function recordChange(
  transaction: Transaction,
  mailbox: Mailbox,
  addedCount = 0,
): Promise<void> {
  const uidNext = mailbox.uidNext + addedCount;
  if (uidNext > MAX_UID) throw new StoreRefusal("limit", "The mailbox has run out of UIDs");
  await transaction.run(
    "UPDATE mailboxes SET uid_next = ?, highest_modseq = ? WHERE id = ?",
    uidNext,
    nextModseq(mailbox),
    mailbox.id,
  );
  transaction.publish(`mailbox:${mailbox.id}`);
}
