import type { Snapshot, Transaction } from "../sql.ts";
import { type DefaultFolder, listDefaultFolders } from "../upkeep/default-folders.ts";

export async function insertMailbox(
  transaction: Transaction,
  accountId: number,
  name: string,
  specialUse: string | null,
): Promise<number> {
  // Never the same twice for one account, even if the clock goes back (RFC 3501 §2.3.1.1).
  const seconds = Math.floor(transaction.now / 1000);
  await transaction.run(
    `UPDATE accounts
     SET last_uid_validity = CASE WHEN last_uid_validity < ? THEN ? ELSE last_uid_validity + 1 END
     WHERE id = ?`,
    seconds,
    seconds,
    accountId,
  );
  return transaction.insert(
    `INSERT INTO mailboxes (account_id, name, special_use, uid_validity)
     SELECT id, ?, ?, last_uid_validity FROM accounts WHERE id = ?`,
    name,
    specialUse,
    accountId,
  );
}

export async function insertDefaultFolder(
  transaction: Transaction,
  accountId: number,
  { name, specialUse, subscribe }: DefaultFolder,
): Promise<void> {
  await insertMailbox(transaction, accountId, name, specialUse);
  if (!subscribe) return;
  await transaction.run(
    "INSERT INTO subscriptions (account_id, name) VALUES (?, ?) ON CONFLICT DO NOTHING",
    accountId,
    name,
  );
}

export async function findAccountId(snapshot: Snapshot, name: string): Promise<number | undefined> {
  return (await snapshot.get<{ id: number }>("SELECT id FROM accounts WHERE name = ?", name))?.id;
}

/** The account's id. On first use the account is made, with its default folders. */
export async function ensureAccount(transaction: Transaction, name: string): Promise<number> {
  const known = await findAccountId(transaction, name);
  if (known !== undefined) return known;

  const id = await transaction.insert("INSERT INTO accounts (name) VALUES (?)", name);
  const inbox = { name: "INBOX", specialUse: null, subscribe: true };
  for (const folder of [inbox, ...(await listDefaultFolders(transaction))]) {
    await insertDefaultFolder(transaction, id, folder);
  }
  return id;
}
