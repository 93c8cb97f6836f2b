import { removeMessages } from "../mail/expunge.ts";
import { storeFlags } from "../mail/flag-writes.ts";
import { FLAG } from "../mail/flags.ts";
import type { UidRange } from "../mail/message-reads.ts";
import type { Transaction } from "../sql.ts";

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
