// Putting messages into a mailbox: by delivery, APPEND, COPY and MOVE.
import type { NewBody } from "../bodies/rows.ts";
import { StoreRefusal } from "../errors.ts";
import { noteLessons } from "../junk.ts";
import { admitFlags, type FolderChoice, findChosenFolder } from "../sieve.ts";
import type { Transaction } from "../sql.ts";
import { ensureAccount } from "./accounts.ts";
import {
  type EmailChange,
  isVisible,
  nextModseq,
  recordChange,
  requireMailbox,
} from "./changes.ts";
import {
  addCopiesToAccount,
  insertEmail,
  type NewEmail,
  type StoredBody,
  storeBody,
} from "./emails.ts";
import { removeMessages } from "./expunge.ts";
import {
  checkMessageKeywords,
  defineKeywords,
  type Flags,
  indexKeywords,
  joinKeywords,
  NO_FLAGS,
} from "./flags.ts";
import { findDeliveryMailbox, type Mailbox } from "./mailbox-reads.ts";
import type { MessageRanges } from "./message-reads.ts";
import { type Quota, requireWithinQuota } from "./quota.ts";

export interface Filing {
  readonly account: string;
  /** Header fields to stand before the body, as a byte string. */
  readonly trace: string;
  /** Such as `\Junk`. If absent, or if the account has no such folder, INBOX. */
  readonly specialUse?: string;
  /** Comes before `specialUse`, unless it is gone by the time of the commit. */
  readonly folder?: FolderChoice;
  /** By their IMAP names. */
  readonly flags?: readonly string[];
}

export interface Filed {
  readonly mailbox: string;
  readonly uid: number;
}

export interface Upload extends Flags {
  readonly body: NewBody;
  /** If absent, the time of the commit. */
  readonly receivedAt?: number;
  /** What POP3 clients knew the message by on another server. */
  readonly uidl?: string;
}

interface NewMessage extends NewEmail, Flags {
  readonly receivedAt?: number;
}

interface Placement extends Flags {
  readonly emailId: number;
  readonly size: number;
  readonly receivedAt?: number;
}

/** The row alone. The mailbox must have its keywords already. */
export async function insertPlacement(
  transaction: Transaction,
  mailbox: Mailbox,
  uid: number,
  { emailId, size, flags, keywords, receivedAt }: Placement,
): Promise<void> {
  await transaction.run(
    `INSERT INTO messages
       (mailbox_id, uid, modseq, flags, keywords, size, received_at, saved_at, email_id, out_of_order)
     VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
    mailbox.id,
    uid,
    nextModseq(mailbox),
    flags,
    keywords,
    size,
    receivedAt ?? transaction.now,
    transaction.now,
    emailId,
    // An import fills in the UIDs that it has reserved, in any order.
    Number(uid < mailbox.uidNext),
  );
}

/** Gives an email the mailbox's next UID, counts it in the owner's usage, and returns that UID. */
export async function placeEmail(
  transaction: Transaction,
  mailbox: Mailbox,
  placement: Placement,
): Promise<number> {
  const keywords = await defineKeywords(transaction, mailbox, placement.keywords);
  await insertPlacement(transaction, mailbox, mailbox.uidNext, { ...placement, keywords });
  await recordChange(transaction, mailbox, {
    uids: 1,
    usage: { bytes: placement.size, messages: 1 },
    emails: isVisible(placement.flags) ? [[placement.emailId, 1]] : [],
  });
  return mailbox.uidNext;
}

/** Returns its UID. */
async function insertMessage(
  transaction: Transaction,
  mailbox: Mailbox,
  { body, trace, flags, keywords, receivedAt, uidl }: NewMessage,
): Promise<number> {
  checkMessageKeywords(keywords);
  const emailId = await insertEmail(transaction, mailbox.accountId, { body, trace, uidl });
  const size = trace.length + body.size;
  return placeEmail(transaction, mailbox, { emailId, size, flags, keywords, receivedAt });
}

async function ensureDeliveryMailbox(
  transaction: Transaction,
  account: string,
  specialUse: string | undefined,
): Promise<Mailbox> {
  const found = await findDeliveryMailbox(transaction, account, specialUse);
  if (found) return found;
  await ensureAccount(transaction, account);
  const made = await findDeliveryMailbox(transaction, account, specialUse);
  if (!made) throw new Error(`${account} has no INBOX`);
  return made;
}

export async function fileBody(
  transaction: Transaction,
  body: StoredBody,
  { account, trace, specialUse, folder, flags }: Filing,
): Promise<Filed> {
  const usual = await ensureDeliveryMailbox(transaction, account, specialUse);
  const chosen = folder && (await findChosenFolder(transaction, usual.accountId, folder));
  const mailbox = chosen ?? usual;
  const marks = flags ? await admitFlags(transaction, mailbox, flags) : NO_FLAGS;
  const uid = await insertMessage(transaction, mailbox, { body, trace, ...marks });
  return { mailbox: mailbox.name, uid };
}

/** Adds all of the messages or none, and returns their UIDs. */
export async function appendMessages(
  transaction: Transaction,
  { mailboxId, uploads, quota }: { mailboxId: number; uploads: Upload[]; quota?: Quota },
): Promise<number[]> {
  const uids: number[] = [];
  for (const upload of uploads) {
    const mailbox = await requireMailbox(transaction, mailboxId);
    const body = await storeBody(transaction, upload.body);
    uids.push(await insertMessage(transaction, mailbox, { ...upload, body, trace: "" }));
    await requireWithinQuota(transaction, mailbox.accountId, quota);
  }
  return uids;
}

/** Files the warning and notes that in one transaction, so it comes once. False if it came before. */
export async function fileQuotaWarning(
  transaction: Transaction,
  { account, body }: { account: string; body: NewBody },
): Promise<boolean> {
  const note = "UPDATE accounts SET quota_warned = 1 WHERE name = ? AND quota_warned = 0";
  if ((await transaction.run(note, account)) === 0) return false;
  const stored = await storeBody(transaction, body);
  await fileBody(transaction, stored, { account, trace: "" });
  return true;
}

export async function rearmQuotaWarning(transaction: Transaction, account: string): Promise<void> {
  await transaction.run("UPDATE accounts SET quota_warned = 0 WHERE name = ?", account);
}

interface Copying extends MessageRanges {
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

/** A copy is a new row that shares the email, so no bytes move. All are copied, or none. */
export async function copyMessages(transaction: Transaction, copying: Copying): Promise<Copied> {
  const { mailboxId, ranges, targetId, expectedCount, quota, learnAccountId } = copying;
  const { droppedFlags = 0, dropsKeywords } = copying;
  const target = await requireMailbox(transaction, targetId);
  const source = "FROM messages WHERE mailbox_id = ? AND uid BETWEEN ? AND ?";
  const sourceUids: number[] = [];
  const keywordLists = new Set<string>();
  const emails: EmailChange[] = [];
  let bytes = 0;
  for (const range of ranges) {
    const query = `SELECT uid, flags, keywords, size, email_id ${source} ORDER BY uid`;
    const rows = await transaction.values<[number, number, string, number, number]>(
      query,
      mailboxId,
      ...range,
    );
    await transaction.run(
      `INSERT INTO messages
         (mailbox_id, uid, modseq, saved_at, out_of_order, flags, keywords, size, received_at, email_id)
       SELECT ?, ? + ROW_NUMBER() OVER (ORDER BY uid), ?, ?, 0,
         flags & ?, ${dropsKeywords ? "''" : "keywords"}, size, received_at, email_id ${source}`,
      targetId,
      target.uidNext + sourceUids.length - 1,
      nextModseq(target),
      transaction.now,
      ~droppedFlags,
      mailboxId,
      ...range,
    );
    for (const [uid, flags, keywords, size, emailId] of rows) {
      if (isVisible(flags & ~droppedFlags)) emails.push([emailId, 1]);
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
    const uids = sourceUids.length;
    await recordChange(transaction, target, { uids, usage: { bytes, messages: uids }, emails });
    await requireWithinQuota(transaction, target.accountId, quota);
    const origin = await requireMailbox(transaction, mailboxId);
    if (origin.accountId !== target.accountId) {
      await addCopiesToAccount(transaction, targetId, [target.uidNext, target.uidNext + uids - 1]);
    }
    if (learnAccountId !== undefined) {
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
