// A copy is a new row that shares the email, so no bytes move. All are copied, or none.

import { StoreRefusal } from "../errors.ts";
import { noteLessons } from "../junk/lessons.ts";
import type { Quota } from "../quota/limits.ts";
import { addUsage, requireWithinQuota } from "../quota/usage.ts";
import type { Transaction } from "../sql.ts";
import { nextModseq, recordChange, requireMailbox } from "./changes.ts";
import { removeMessages } from "./expunge.ts";
import { defineKeywords, indexKeywords, joinKeywords } from "./flags.ts";
import type { MessageRanges } from "./message-reads.ts";

export interface Copying extends MessageRanges {
  readonly targetId: number;
  /** If given, nothing is copied unless this many messages are still there. */
  readonly expectedCount?: number;
  /** The bits of the flags that the copies must not have. */
  readonly droppedFlags?: number;
  readonly dropsKeywords?: boolean;
  /** That of the target's owner. Leave it out for a move within one account. */
  readonly quota?: Quota;
  /** The account of the user who does it, whose junk filter may learn from it. */
  readonly learnAccountId?: number;
}

export interface Copied {
  readonly sourceUids: number[];
  /** The copies have consecutive UIDs from this one. */
  readonly firstUid: number;
}

export async function copyMessages(transaction: Transaction, copying: Copying): Promise<Copied> {
  const { mailboxId, ranges, targetId, expectedCount, quota, learnAccountId } = copying;
  const { droppedFlags = 0, dropsKeywords } = copying;
  const target = await requireMailbox(transaction, targetId);
  const source = "FROM messages WHERE mailbox_id = ? AND uid BETWEEN ? AND ?";
  const sourceUids: number[] = [];
  const keywordLists = new Set<string>();
  let bytes = 0;
  for (const range of ranges) {
    const query = `SELECT uid, keywords, size ${source} ORDER BY uid`;
    const rows = await transaction.values<[number, string, number]>(query, mailboxId, ...range);
    await transaction.run(
      `INSERT INTO messages
         (mailbox_id, uid, modseq, saved_at, flags, keywords, size, received_at, email_id)
       SELECT ?, ? + ROW_NUMBER() OVER (ORDER BY uid), ?, ?,
         flags & ?, ${dropsKeywords ? "''" : "keywords"}, size, received_at, email_id ${source}`,
      targetId,
      target.uidNext + sourceUids.length - 1,
      nextModseq(target),
      transaction.now,
      ~droppedFlags,
      mailboxId,
      ...range,
    );
    for (const [uid, keywords, size] of rows) {
      bytes += size;
      sourceUids.push(uid);
      if (!dropsKeywords) keywordLists.add(keywords);
    }
  }
  if (sourceUids.length < (expectedCount ?? 0)) {
    throw new StoreRefusal("expunged", "Some of the messages no longer exist");
  }
  if (sourceUids.length > 0) {
    const keywords = [...keywordLists].filter((list) => list !== "").join(" ");
    await defineKeywords(transaction, target, joinKeywords(indexKeywords(keywords)));
    await recordChange(transaction, target, sourceUids.length);
    await addUsage(transaction, target.accountId, { bytes, messages: sourceUids.length });
    await requireWithinQuota(transaction, target.accountId, quota);
    if (learnAccountId !== undefined) {
      const origin = await requireMailbox(transaction, mailboxId);
      await noteLessons(transaction, learnAccountId, origin, target);
    }
  }
  return { sourceUids, firstUid: target.uidNext };
}

export async function moveMessages(transaction: Transaction, copying: Copying): Promise<Copied> {
  const copied = await copyMessages(transaction, copying);
  await removeMessages(transaction, copying);
  return copied;
}
