import { insertDefaultFolder } from "../mail/accounts.ts";
import type { Transaction } from "../sql.ts";
import {
  type DefaultFolder,
  listDefaultFolders,
  replaceDefaultFolders,
} from "./default-folders.ts";

/** An account that has a folder with this use already keeps it, and gets no second one. */
async function addToAccounts(transaction: Transaction, folder: DefaultFolder): Promise<void> {
  const accountIds = await transaction.values<[number]>(
    `SELECT id FROM accounts WHERE NOT EXISTS
       (SELECT 1 FROM mailboxes WHERE account_id = accounts.id AND special_use = ?)`,
    folder.specialUse,
  );
  for (const [accountId] of accountIds) {
    const exists = await transaction.run(
      "UPDATE mailboxes SET special_use = COALESCE(special_use, ?) WHERE account_id = ? AND name = ?",
      folder.specialUse,
      accountId,
      folder.name,
    );
    if (!exists) await insertDefaultFolder(transaction, accountId, folder);
    transaction.publish(`account:${accountId}`);
  }
}

/** Folders that are new in the list are also given to the accounts that exist. None is removed. */
export async function setDefaultFolders(
  transaction: Transaction,
  folders: readonly DefaultFolder[],
): Promise<void> {
  const before = await listDefaultFolders(transaction);
  await replaceDefaultFolders(transaction, folders);
  for (const folder of folders) {
    const isKnown = before.some(
      ({ name, specialUse }) => name === folder.name && specialUse === folder.specialUse,
    );
    if (!isKnown) await addToAccounts(transaction, folder);
  }
}
