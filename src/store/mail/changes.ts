// Recording a change: a mailbox's modseq for IMAP, and its account's state and log for those who
// follow a whole account. account-changes.ts reads the log.
import { StoreRefusal } from "../errors.ts";
import type { Transaction } from "../sql.ts";
import { FLAG } from "./flags.ts";
import { type Mailbox, readMailbox } from "./mailbox-reads.ts";
import type { Usage } from "./quota.ts";

const MAX_UID = 2 ** 32 - 1;
/** Further behind than this, a client is sooner done by reading the account anew. */
export const MAX_STATES_BEHIND = 50_000;
const MAX_EXPIRED_PER_CALL = 500;

/** Of a mailbox. `contents` is a change to its messages, and `destroyed` is its tombstone. */
export type ChangeKind = "created" | "updated" | "rights" | "destroyed" | "contents";

/**
 * A visible copy of the email came (1), went (-1) or got other flags (0). A copy is visible unless it
 * is marked \Deleted. Each of these is one state of the account.
 */
export type EmailChange = [emailId: number, delta: number];

interface ContentChange {
  /** How many it uses up. */
  readonly uids?: number;
  /** Negative amounts take away. */
  readonly usage?: Usage;
  readonly emails?: readonly EmailChange[];
}

type MailboxIds = Pick<Mailbox, "id" | "accountId">;

export function isVisible(flags: number): boolean {
  return (flags & FLAG.deleted) === 0;
}

export async function requireMailbox(transaction: Transaction, id: number): Promise<Mailbox> {
  const mailbox = await readMailbox(transaction, id);
  if (!mailbox) throw new StoreRefusal("nonexistent", "The mailbox was deleted");
  return mailbox;
}

/** The modseq for the rows of a change. `mailbox` must be read anew after each `recordChange`. */
export function nextModseq(mailbox: Mailbox): number {
  return mailbox.highestModseq + 1;
}

export async function logChange(
  transaction: Transaction,
  { id, accountId }: MailboxIds,
  kind: ChangeKind,
  { usage, emails = [] }: ContentChange = {},
): Promise<void> {
  const changeId = await transaction.insert(
    `INSERT INTO changes (account_id, previous_id, state, made_at, mailbox_id, kind, emails)
     SELECT id, last_change_id, state, ?, ?, ?, ? FROM accounts WHERE id = ?`,
    transaction.now,
    id,
    kind,
    // No one will be told of more, and without them the states leave a gap in the log.
    JSON.stringify(emails.length > MAX_STATES_BEHIND ? [] : emails),
    accountId,
  );
  await transaction.run(
    `UPDATE accounts SET state = state + ?, last_change_id = ?, used_bytes = used_bytes + ?,
       used_messages = used_messages + ?, usage_changed_at = COALESCE(?, usage_changed_at)
     WHERE id = ?`,
    Math.max(1, emails.length),
    changeId,
    usage?.bytes ?? 0,
    usage?.messages ?? 0,
    usage ? transaction.now : null,
    accountId,
  );
  if (usage) transaction.publish("usage");
}

/** For a change that is too large to log: every earlier state of the account is too old from now on. */
export async function logGap(transaction: Transaction, accountId: number): Promise<void> {
  await transaction.run("UPDATE accounts SET state = state + 1 WHERE id = ?", accountId);
}

/** Ends every change to a mailbox's messages. It uses up `nextModseq`, and tells those who listen. */
export async function recordChange(
  transaction: Transaction,
  mailbox: Mailbox,
  change: ContentChange,
): Promise<void> {
  const uidNext = mailbox.uidNext + (change.uids ?? 0);
  if (uidNext > MAX_UID) throw new StoreRefusal("limit", "The mailbox has run out of UIDs");
  await transaction.run(
    "UPDATE mailboxes SET uid_next = ?, highest_modseq = ? WHERE id = ?",
    uidNext,
    nextModseq(mailbox),
    mailbox.id,
  );
  await logChange(transaction, mailbox, "contents", change);
  transaction.publish(`mailbox:${mailbox.id}`);
}

/** Forgets one batch of the log that is from before `time` or of no more use. True if there is more. */
export async function expireChanges(transaction: Transaction, time: number): Promise<boolean> {
  const count = await transaction.run(
    `DELETE FROM changes WHERE id IN (SELECT c.id FROM changes c LEFT JOIN accounts a ON a.id = account_id
       WHERE made_at < ? OR a.id IS NULL OR c.state < a.state - ? LIMIT ?)`,
    time,
    2 * MAX_STATES_BEHIND,
    MAX_EXPIRED_PER_CALL,
  );
  return count === MAX_EXPIRED_PER_CALL;
}
