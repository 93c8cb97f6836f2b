// The folders that mail is imported from, and how a mailbox takes over their UIDVALIDITY and UIDs.
//
// Clients rely on UIDs that only grow, and new mail may arrive at any time. So the old mail is
// gathered in a stage: a mailbox of an account that nobody can log in to. Meanwhile the user's
// mailbox gives out only UIDs above the old ones. At the end the stage takes its place and its
// mail in one short commit. The id changes with that, which ends the sessions that had it open.

import { StoreRefusal } from "../errors.ts";
import { ensureAccount } from "../mail/accounts.ts";
import { logChange, logGap, nextModseq, recordChange, requireMailbox } from "../mail/changes.ts";
import { deleteStageAccount } from "../mail/erase.ts";
import { type Flags, indexKeywords, joinKeywords } from "../mail/flags.ts";
import { findMailbox, type Mailbox, readMailbox } from "../mail/mailbox-reads.ts";
import { createMailbox } from "../mail/mailbox-writes.ts";
import { readUsage } from "../mail/quota.ts";
import type { Snapshot, Transaction } from "../sql.ts";

export const importTables: string[] = [
  // A folder that mail was imported from. Its mailbox may have been deleted since. While
  // `stage_id` is set, its mail goes to that hidden mailbox: see messages.ts.
  `CREATE TABLE import_sources (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    origin TEXT NOT NULL,
    name TEXT NOT NULL,
    mailbox_id INTEGER NOT NULL,
    stage_id INTEGER,
    UNIQUE (account_id, origin)
  )`,
  // A row outlives its message, so that what a user has deleted is not brought back. The flags are
  // those that the source had when it was last read.
  `CREATE TABLE imported_messages (
    source_id INTEGER NOT NULL REFERENCES import_sources ON DELETE CASCADE,
    key TEXT NOT NULL,
    uid INTEGER NOT NULL,
    email_id INTEGER NOT NULL,
    flags INTEGER NOT NULL,
    keywords TEXT NOT NULL,
    PRIMARY KEY (source_id, key)
  ) WITHOUT ROWID`,
  // Subscriptions and scripts, each of which is brought once.
  `CREATE TABLE imported_settings (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    key TEXT NOT NULL,
    PRIMARY KEY (account_id, key)
  ) WITHOUT ROWID`,
];

export interface ImportSource {
  readonly id: number;
  readonly accountId: number;
  readonly name: string;
  readonly mailboxId: number;
  readonly stageId: number | null;
}

export interface ImportedMessage extends Flags {
  readonly uid: number;
  readonly emailId: number;
}

export async function readImportSource(snapshot: Snapshot, id: number): Promise<ImportSource> {
  const source = await snapshot.get<ImportSource>(
    `SELECT id, account_id AS "accountId", name, mailbox_id AS "mailboxId", stage_id AS "stageId"
     FROM import_sources WHERE id = ?`,
    id,
  );
  if (!source) throw new StoreRefusal("nonexistent", "The account was deleted");
  return source;
}

/** Where the source's mail goes now. Undefined if the user has deleted that mailbox. */
export async function readImportTarget(
  snapshot: Snapshot,
  sourceId: number,
): Promise<Mailbox | undefined> {
  const { stageId, mailboxId } = await readImportSource(snapshot, sourceId);
  return readMailbox(snapshot, stageId ?? mailboxId);
}

/** For each key in its turn. */
export async function findImported(
  snapshot: Snapshot,
  { sourceId, keys }: { sourceId: number; keys: string[] },
): Promise<(ImportedMessage | undefined)[]> {
  const query = `SELECT uid, email_id AS "emailId", flags, keywords FROM imported_messages
    WHERE source_id = ? AND key = ?`;
  const found: (ImportedMessage | undefined)[] = [];
  for (const key of keys) found.push(await snapshot.get<ImportedMessage>(query, sourceId, key));
  return found;
}

export interface UidSpace {
  readonly uidValidity: number;
  readonly uidNext: number;
}

interface Opening {
  readonly account: string;
  /** Tells the folder from the account's other sources, wherever its files lie. */
  readonly origin: string;
  readonly name: string;
  readonly uids?: UidSpace;
}

const YEAR_SECONDS = 366 * 86_400;

async function ensureMailbox(
  transaction: Transaction,
  place: { accountId: number; name: string },
): Promise<Mailbox> {
  const found = await findMailbox(transaction, place);
  return found ?? requireMailbox(transaction, await createMailbox(transaction, place));
}

/** No UID below `uidNext` is given out from here on. */
export async function reserveUids(
  transaction: Transaction,
  { mailboxId, uidNext }: { mailboxId: number; uidNext: number },
): Promise<void> {
  const mailbox = await requireMailbox(transaction, mailboxId);
  if (uidNext > mailbox.uidNext) {
    await recordChange(transaction, mailbox, { uids: uidNext - mailbox.uidNext });
  }
}

/** So that no mailbox made later gets this value. One in the far future is not in the way. */
async function retireValidity(
  transaction: Transaction,
  accountId: number,
  uidValidity: number,
): Promise<void> {
  if (uidValidity > transaction.now / 1000 + YEAR_SECONDS) return;
  const statement =
    "UPDATE accounts SET last_uid_validity = ? WHERE id = ? AND last_uid_validity < ?";
  await transaction.run(statement, uidValidity, accountId, uidValidity);
}

async function mayTakeOver(
  transaction: Transaction,
  mailbox: Mailbox,
  uids: UidSpace,
): Promise<boolean> {
  if (mailbox.uidValidity === uids.uidValidity && mailbox.uidNext > 1) return false;
  const inUse = await transaction.get(
    `SELECT 1 WHERE EXISTS (SELECT 1 FROM messages WHERE mailbox_id = ?)
       OR EXISTS (SELECT 1 FROM import_sources WHERE mailbox_id = ? AND stage_id IS NOT NULL)`,
    mailbox.id,
    mailbox.id,
  );
  return !inUse;
}

/** The source may be an export of a deleted namesake, which went on to give out more UIDs. */
async function lastUidOfNamesakes(transaction: Transaction, mailbox: Mailbox): Promise<number> {
  const row = await transaction.get<{ uid: number | null }>(
    `SELECT MAX(uid) AS uid FROM expunged
     WHERE account_id = ? AND mailbox_name = ? AND mailbox_id <> ?`,
    mailbox.accountId,
    mailbox.name,
    mailbox.id,
  );
  return row?.uid ?? 0;
}

async function createStage(
  transaction: Transaction,
  mailbox: Mailbox,
  uids: UidSpace,
): Promise<number> {
  const uidNext = Math.max(uids.uidNext, (await lastUidOfNamesakes(transaction, mailbox)) + 1);
  await reserveUids(transaction, { mailboxId: mailbox.id, uidNext });
  const holder = `(unfinished import ${mailbox.id})`;
  const holderId = await transaction.insert("INSERT INTO accounts (name) VALUES (?)", holder);
  // Clients remember the old server's modseqs, which count changes. Starting above them, with no
  // history, makes a client check every flag and UID once (RFC 7162 §3.2.5).
  const modseq = Math.floor(transaction.now / 1000);
  return transaction.insert(
    `INSERT INTO mailboxes
       (account_id, name, uid_validity, uid_next, first_recent_uid, highest_modseq, purged_modseq)
     VALUES (?, '/', ?, ?, ?, ?, ?)`,
    holderId,
    uids.uidValidity,
    uidNext,
    uidNext,
    modseq,
    modseq,
  );
}

/** Finds the source again, or notes it and makes its mailbox. */
export async function openImport(
  transaction: Transaction,
  { account, origin, name, uids }: Opening,
): Promise<ImportSource> {
  const accountId = await ensureAccount(transaction, account);
  const query = "SELECT id FROM import_sources WHERE account_id = ? AND origin = ?";
  const known = await transaction.get<{ id: number }>(query, accountId, origin);
  if (known) return readImportSource(transaction, known.id);

  if (uids) await retireValidity(transaction, accountId, uids.uidValidity);
  const mailbox = await ensureMailbox(transaction, { accountId, name });
  const isStaged = uids && (await mayTakeOver(transaction, mailbox, uids));
  const id = await transaction.insert(
    `INSERT INTO import_sources (account_id, origin, name, mailbox_id, stage_id)
     VALUES (?, ?, ?, ?, ?)`,
    accountId,
    origin,
    name,
    mailbox.id,
    isStaged ? await createStage(transaction, mailbox, uids) : null,
  );
  return readImportSource(transaction, id);
}

/** For new mail whose mailbox the user has deleted. */
export async function reopenMailbox(
  transaction: Transaction,
  { id, accountId, name }: ImportSource,
): Promise<Mailbox> {
  const mailbox = await ensureMailbox(transaction, { accountId, name });
  await transaction.run("UPDATE import_sources SET mailbox_id = ? WHERE id = ?", mailbox.id, id);
  return mailbox;
}

async function replaceMailbox(
  transaction: Transaction,
  old: Mailbox,
  stage: Mailbox,
): Promise<void> {
  const modseq = nextModseq(stage);
  const move =
    "UPDATE messages SET mailbox_id = ?, modseq = ?, out_of_order = 1 WHERE mailbox_id = ?";
  await transaction.run(move, stage.id, modseq, old.id);
  for (const table of ["grants", "metadata", "import_sources"]) {
    const statement = `UPDATE ${table} SET mailbox_id = ? WHERE mailbox_id = ?`;
    await transaction.run(statement, stage.id, old.id);
  }
  await transaction.run("DELETE FROM mailboxes WHERE id = ?", old.id);
  await transaction.run(
    `UPDATE mailboxes SET account_id = ?, name = ?, special_use = ?, uid_next = ?,
       highest_modseq = ?, keywords = ? WHERE id = ?`,
    old.accountId,
    old.name,
    old.specialUse,
    Math.max(old.uidNext, stage.uidNext),
    modseq,
    joinKeywords(indexKeywords(stage.keywords, old.keywords)),
    stage.id,
  );
  transaction.publish(`mailbox:${old.id}`);
  transaction.publish(`account:${old.accountId}`);
}

/** The mailbox that was made for it may have been deleted, and its name given to another. */
async function findPlace(transaction: Transaction, source: ImportSource): Promise<Mailbox> {
  const reserved = await readMailbox(transaction, source.mailboxId);
  if (reserved) return reserved;
  const isTaken = await findMailbox(transaction, source);
  const name = isTaken ? `${source.name} (import ${source.id})` : source.name;
  const id = await createMailbox(transaction, { accountId: source.accountId, name });
  return requireMailbox(transaction, id);
}

/** Puts the stage in the place of the user's mailbox. */
export async function revealImport(transaction: Transaction, sourceId: number): Promise<void> {
  const source = await readImportSource(transaction, sourceId);
  if (source.stageId === null) return;
  const stage = await requireMailbox(transaction, source.stageId);
  await replaceMailbox(transaction, await findPlace(transaction, source), stage);
  const statement = "UPDATE import_sources SET mailbox_id = ?, stage_id = NULL WHERE id = ?";
  await transaction.run(statement, stage.id, sourceId);

  const usage = await readUsage(transaction, stage.accountId);
  await logChange(transaction, { ...stage, accountId: source.accountId }, "created", { usage });
  // All its mail appears at once, which is too much to log in a short commit.
  await logGap(transaction, source.accountId);
  await deleteStageAccount(transaction, stage.accountId);
}
