// Putting messages into a mailbox: by delivery, APPEND, COPY and MOVE.
import { insertBody, type NewBody } from "../bodies/rows.ts";
import { StoreRefusal } from "../errors.ts";
import { noteLessons } from "../junk.ts";
import { admitFlags, type FolderChoice, findChosenFolder } from "../sieve.ts";
import type { Transaction } from "../sql.ts";
import { ensureAccount } from "./accounts.ts";
import { nextModseq, recordChange, requireMailbox } from "./changes.ts";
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
import { addUsage, type Quota, requireWithinQuota } from "./quota.ts";

/** RFC 1939 §7 */
export function checkUidl(uidl: string | undefined): string | null {
  if (uidl === undefined || /^[\x21-\x7e]{1,70}$/.test(uidl)) return uidl ?? null;
  throw new StoreRefusal("cannot", "A UIDL has 1 to 70 visible ASCII characters");
}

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

interface NewMessage extends Flags {
  readonly body: { readonly id: number; readonly size: number };
  readonly trace: string;
  readonly receivedAt?: number;
  readonly uidl?: string;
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
       (mailbox_id, uid, modseq, flags, keywords, size, received_at, saved_at, email_id)
     VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`,
    mailbox.id,
    uid,
    nextModseq(mailbox),
    flags,
    keywords,
    size,
    receivedAt ?? transaction.now,
    transaction.now,
    emailId,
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
  await recordChange(transaction, mailbox, 1);
  await addUsage(transaction, mailbox.accountId, { bytes: placement.size, messages: 1 });
  return mailbox.uidNext;
}

/** Returns its UID. */
async function insertMessage(
  transaction: Transaction,
  mailbox: Mailbox,
  { body, trace, flags, keywords, receivedAt, uidl }: NewMessage,
): Promise<number> {
  checkMessageKeywords(keywords);
  const emailId = await transaction.insert(
    "INSERT INTO emails (body_id, trace, pop3_uidl) VALUES (?, ?, ?)",
    body.id,
    trace,
    checkUidl(uidl),
  );
  const size = trace.length + body.size;
  return placeEmail(transaction, mailbox, { emailId, size, flags, keywords, receivedAt });
}

export async function fileBody(
  transaction: Transaction,
  body: { readonly id: number; readonly size: number },
  { account, trace, specialUse, folder, flags }: Filing,
): Promise<Filed> {
  const accountId = await ensureAccount(transaction, account);
  const chosen = folder && (await findChosenFolder(transaction, accountId, folder));
  const mailbox = chosen ?? (await findDeliveryMailbox(transaction, accountId, specialUse));
  if (!mailbox) throw new Error(`${account} has no INBOX`);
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
    const body = { id: await insertBody(transaction, upload.body), size: upload.body.size };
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
  const stored = { id: await insertBody(transaction, body), size: body.size };
  await fileBody(transaction, stored, { account, trace: "" });
  return true;
}

export async function rearmQuotaWarning(transaction: Transaction, account: string): Promise<void> {
  await transaction.run("UPDATE accounts SET quota_warned = 0 WHERE name = ?", account);
}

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

/** A copy is a new row that shares the email, so no bytes move. All are copied, or none. */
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
