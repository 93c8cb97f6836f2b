// Expunging what has lain in a folder for too long. It can be undeleted like any other mail.
import { removeMessages } from "../mail/expunge.ts";
import type { UidRange } from "../mail/message-reads.ts";
import type { Snapshot, Transaction } from "../sql.ts";

const MAX_EXPIRED_PER_CALL = 500;

export interface ExpiryRule {
  readonly name: string;
  /** If given, it picks the folders, whatever their users call them. */
  readonly specialUse: string | null;
  /** Compared with the time when a message came into the folder, not with its date. */
  readonly savedBefore: number;
}

export async function findExpiringMailboxes(
  snapshot: Snapshot,
  { name, specialUse, savedBefore }: ExpiryRule,
): Promise<number[]> {
  const rows = await snapshot.values<[number]>(
    `SELECT id FROM mailboxes WHERE ${specialUse ? "special_use" : "name"} = ?
       AND EXISTS (SELECT 1 FROM messages WHERE mailbox_id = mailboxes.id AND saved_at < ?)`,
    specialUse ?? name,
    savedBefore,
  );
  return rows.flat();
}

/** Expunges one batch, and returns its size. */
export async function expireMessages(
  transaction: Transaction,
  { mailboxId, savedBefore }: { mailboxId: number; savedBefore: number },
): Promise<number> {
  const uids = await transaction.values<[number]>(
    "SELECT uid FROM messages WHERE mailbox_id = ? AND saved_at < ? ORDER BY uid LIMIT ?",
    mailboxId,
    savedBefore,
    MAX_EXPIRED_PER_CALL,
  );
  const ranges = uids.map(([uid]): UidRange => [uid, uid]);
  if (ranges.length > 0) await removeMessages(transaction, { mailboxId, ranges });
  return ranges.length;
}
