// Notes that clients keep on a mailbox or on the server (RFC 5464). An entry below /private is kept
// under the account that set it, and one below /shared under the mailbox's owner.
import { StoreRefusal } from "../errors.ts";
import type { Snapshot, Transaction } from "../sql.ts";
import { requireMailbox } from "./changes.ts";

/** In place of a mailbox's id. */
export const SERVER = 0;

/** Of one account. */
const MAX_ENTRIES = 5000;
const MAX_TOTAL_BYTES = 4 * 1024 * 1024;

export interface MetadataPlace {
  readonly mailboxId: number;
  readonly userId: number;
  readonly ownerId: number;
}

export interface MetadataEntry {
  /** In lower case. */
  readonly name: string;
  /** Null removes it. */
  readonly value: Uint8Array | null;
}

/** An entry gets a new id with each new value. */
export type MetadataVersion = [id: number, mailboxId: number, name: string];

export function isSharedEntry(name: string): boolean {
  return name.startsWith("/shared/");
}

export function readMetadata(
  snapshot: Snapshot,
  { mailboxId, userId, ownerId }: MetadataPlace,
): Promise<MetadataEntry[]> {
  return snapshot.all(
    `SELECT name, value FROM metadata
     WHERE mailbox_id = ? AND (account_id = ? OR (account_id = ? AND name LIKE '/shared/%'))
     ORDER BY name`,
    mailboxId,
    userId,
    ownerId,
  );
}

/** The user's own entries, and the shared ones on these mailboxes of others. */
export async function listMetadataVersions(
  snapshot: Snapshot,
  { userId, sharedIds }: { userId: number; sharedIds: number[] },
): Promise<MetadataVersion[]> {
  const select = "SELECT id, mailbox_id, name FROM metadata";
  const lists = [await snapshot.values<MetadataVersion>(`${select} WHERE account_id = ?`, userId)];
  for (const id of sharedIds) {
    lists.push(
      await snapshot.values(`${select} WHERE mailbox_id = ? AND name LIKE '/shared/%'`, id),
    );
  }
  return lists.flat();
}

async function checkTotals(transaction: Transaction, accountId: number): Promise<void> {
  const [[count, bytes] = [0, 0]] = await transaction.values<[number, number]>(
    "SELECT COUNT(*), COALESCE(SUM(length(value)), 0) FROM metadata WHERE account_id = ?",
    accountId,
  );
  if (count > MAX_ENTRIES || bytes > MAX_TOTAL_BYTES) {
    const text = `An account may have ${MAX_ENTRIES} entries of ${MAX_TOTAL_BYTES} bytes together`;
    throw new StoreRefusal("metadata", text);
  }
}

export async function setMetadata(
  transaction: Transaction,
  { mailboxId, userId, ownerId, entries }: MetadataPlace & { entries: MetadataEntry[] },
): Promise<void> {
  if (mailboxId !== SERVER) await requireMailbox(transaction, mailboxId);
  const accountIds = new Set<number>();
  for (const { name, value } of entries) {
    const accountId = isSharedEntry(name) ? ownerId : userId;
    accountIds.add(accountId);
    const key = [mailboxId, accountId, name];
    const where = "WHERE mailbox_id = ? AND account_id = ? AND name = ?";
    await transaction.run(`DELETE FROM metadata ${where}`, ...key);
    if (value === null) continue;
    const insert = "INSERT INTO metadata (mailbox_id, account_id, name, value) VALUES (?, ?, ?, ?)";
    await transaction.run(insert, ...key, value);
  }
  for (const accountId of accountIds) {
    await checkTotals(transaction, accountId);
    transaction.publish(`account:${accountId}`);
  }
}
