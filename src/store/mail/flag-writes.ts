// Changing the flags of messages.
import type { Transaction } from "../sql.ts";
import {
  type EmailChange,
  isVisible,
  nextModseq,
  recordChange,
  requireMailbox,
} from "./changes.ts";
import {
  checkMessageKeywords,
  defineKeywords,
  type Flags,
  indexKeywords,
  joinKeywords,
} from "./flags.ts";
import { readMailbox } from "./mailbox-reads.ts";
import type { MessageRanges } from "./message-reads.ts";

export interface FlagChange extends Flags {
  readonly mode: "add" | "remove" | "replace";
  /** The bits of the flags that must stay as they are. */
  readonly lockedFlags?: number;
  readonly locksKeywords?: boolean;
  /** A message with a higher modseq is left alone (RFC 7162 §3.1.3). */
  readonly unchangedSince?: number;
}

type FlagRow = [
  uid: number,
  modseq: number,
  flags: number,
  keywords: string,
  previousModseq: number,
];

interface StoredFlags {
  /** Every message in the ranges, changed or not. */
  readonly rows: FlagRow[];
  /** The modseq of this change, if it changed anything. */
  readonly modseq?: number;
}

function changeBits(current: number, change: FlagChange): number {
  const { mode, lockedFlags = 0 } = change;
  const flags = change.flags & ~lockedFlags;
  if (mode === "replace") return flags | (current & lockedFlags);
  return mode === "add" ? current | flags : current & ~flags;
}

/** Gives `current` itself back if the set stays the same, whatever its order and spelling. */
function changeKeywords(current: string, { mode, keywords }: FlagChange): string {
  if (keywords === "") return mode === "replace" ? "" : current;
  if (mode === "add") return joinKeywords(indexKeywords(current, keywords));
  const given = indexKeywords(keywords);
  const kept = mode === "replace" ? indexKeywords(current, keywords) : indexKeywords(current);
  for (const key of kept.keys()) {
    if (given.has(key) === (mode === "remove")) kept.delete(key);
  }
  return joinKeywords(kept);
}

/** `rows` are all of a range. Neighbours that end up alike share a statement, and so a round trip. */
async function saveChangedRows(
  transaction: Transaction,
  mailboxId: number,
  modseq: number,
  rows: readonly FlagRow[],
): Promise<void> {
  let firstUid: number | undefined;
  for (const [at, [uid, rowModseq, flags, keywords]] of rows.entries()) {
    if (rowModseq !== modseq) continue;
    firstUid ??= uid;
    const [, nextRowModseq, nextFlags, nextKeywords] = rows[at + 1] ?? [];
    if (nextRowModseq === modseq && nextFlags === flags && nextKeywords === keywords) continue;
    checkMessageKeywords(keywords);
    await transaction.run(
      `UPDATE messages SET modseq = ?, out_of_order = 1, flags = ?, keywords = ?
       WHERE mailbox_id = ? AND uid BETWEEN ? AND ?`,
      modseq,
      flags,
      keywords,
      mailboxId,
      firstUid,
      uid,
    );
    firstUid = undefined;
  }
}

export async function storeFlags(
  transaction: Transaction,
  { mailboxId, ranges, change: asked }: MessageRanges & { change: FlagChange },
): Promise<StoredFlags> {
  const mailbox = await requireMailbox(transaction, mailboxId);
  const change =
    asked.mode === "remove" || asked.locksKeywords
      ? asked
      : { ...asked, keywords: await defineKeywords(transaction, mailbox, asked.keywords) };
  const modseq = nextModseq(mailbox);
  const rows: FlagRow[] = [];
  const emails: EmailChange[] = [];
  for (const range of ranges) {
    const found = await transaction.values<[number, number, number, string, number]>(
      `SELECT uid, modseq, flags, keywords, email_id FROM messages
       WHERE mailbox_id = ? AND uid BETWEEN ? AND ? ORDER BY uid`,
      mailboxId,
      ...range,
    );
    for (const [uid, oldModseq, oldFlags, oldKeywords, emailId] of found) {
      const isTooNew = oldModseq > (change.unchangedSince ?? oldModseq);
      const flags = isTooNew ? oldFlags : changeBits(oldFlags, change);
      const keywords =
        isTooNew || change.locksKeywords ? oldKeywords : changeKeywords(oldKeywords, change);
      const changes = flags !== oldFlags || keywords !== oldKeywords;
      rows.push([uid, changes ? modseq : oldModseq, flags, keywords, oldModseq]);
      if (changes && (isVisible(flags) || isVisible(oldFlags))) {
        emails.push([emailId, Number(isVisible(flags)) - Number(isVisible(oldFlags))]);
      }
    }
    await saveChangedRows(transaction, mailboxId, modseq, rows.slice(rows.length - found.length));
  }
  if (!rows.some((row) => row[1] === modseq)) return { rows };
  await recordChange(transaction, mailbox, { emails });
  return { rows, modseq };
}

/**
 * Notes that a session has been told of the messages below `uid`, which ends their \Recent. Returns
 * the first UID that was still recent.
 */
export async function advanceRecent(
  transaction: Transaction,
  { mailboxId, uid }: { mailboxId: number; uid: number },
): Promise<number> {
  const before = await readMailbox(transaction, mailboxId);
  await transaction.run(
    "UPDATE mailboxes SET first_recent_uid = ? WHERE id = ? AND first_recent_uid < ?",
    uid,
    mailboxId,
    uid,
  );
  return before?.firstRecentUid ?? uid;
}
