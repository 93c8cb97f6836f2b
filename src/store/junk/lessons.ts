// What there is to learn. A lesson is noted in the commit that gives rise to it, so none is lost.
import { FLAG } from "../mail/flags.ts";
import type { Mailbox } from "../mail/mailbox-reads.ts";
import type { Transaction } from "../sql.ts";
import type { Kind } from "./reads.ts";

/** Some clients make a wastebasket of their own, with no special use. */
const WASTEBASKET = /(?:^|\/)(?:trash|bin|deleted(?: items| messages)?)$/i;
/** Mail that was read and has been left for this long is taken to be wanted. */
const KEPT_FOR_MS = 2 * 86_400_000;
const KEPT_LOOKED_AT = 2000;

function hasUse({ specialUse }: Mailbox, use: string): boolean {
  return specialUse?.split(" ").includes(use) ?? false;
}

/** Only a user's own move among their own folders teaches, so sharing lets no one else do it. */
function kindTaught(learnAccountId: number, source: Mailbox, target: Mailbox): Kind | undefined {
  if (target.accountId !== learnAccountId) return undefined;
  if (hasUse(target, "\\Junk")) return hasUse(source, "\\Junk") ? undefined : "junk";
  if (source.accountId !== learnAccountId || !hasUse(source, "\\Junk")) return undefined;
  return hasUse(target, "\\Trash") || WASTEBASKET.test(target.name) ? undefined : "good";
}

/** After a copy. `target` is as it was before, so the copies are those from its `uidNext`. */
export async function noteLessons(
  transaction: Transaction,
  learnAccountId: number,
  source: Mailbox,
  target: Mailbox,
): Promise<void> {
  const kind = kindTaught(learnAccountId, source, target);
  if (!kind) return;
  await transaction.run(
    `INSERT INTO junk_lessons (email_id, account_id, wanted)
     SELECT DISTINCT email_id, CAST(? AS BIGINT), CAST(? AS TEXT) FROM messages
     WHERE mailbox_id = ? AND uid >= ?
     ON CONFLICT (email_id, account_id) DO UPDATE SET wanted = excluded.wanted`,
    learnAccountId,
    kind,
    target.id,
    target.uidNext,
  );
  transaction.publish("junk-lessons");
}

/**
 * A filter that files nothing gets nothing moved out of Junk, and so would never see good mail.
 * This notes up to `count` of the newest messages that the user has read and kept.
 */
export async function noteKeptMail(
  transaction: Transaction,
  accountId: number,
  count: number,
): Promise<void> {
  const folders = await transaction.values<[number, number]>(
    `SELECT id, uid_next FROM mailboxes WHERE account_id = ? AND (name = 'INBOX' OR special_use = ?)
       AND NOT EXISTS (SELECT 1 FROM grants WHERE mailbox_id = mailboxes.id) ORDER BY id`,
    accountId,
    "\\Archive",
  );
  let missing = count;
  for (const [mailboxId, uidNext] of folders) {
    missing -= await transaction.run(
      `INSERT INTO junk_lessons (email_id, account_id, wanted)
       SELECT email_id, ?, 'good' FROM messages m
       WHERE mailbox_id = ? AND uid >= ? AND (flags & ?) = ? AND saved_at < ? AND NOT EXISTS
         (SELECT 1 FROM junk_lessons l WHERE l.email_id = m.email_id AND l.account_id = ?)
       ORDER BY uid DESC LIMIT ? ON CONFLICT DO NOTHING`,
      accountId,
      mailboxId,
      uidNext - KEPT_LOOKED_AT,
      FLAG.seen | FLAG.deleted,
      FLAG.seen,
      transaction.now - KEPT_FOR_MS,
      accountId,
      missing,
    );
  }
  if (missing < count) transaction.publish("junk-lessons");
}
