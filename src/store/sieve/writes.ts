// A user's scripts. The reasons of the refusals become ManageSieve's response codes.
import { StoreRefusal } from "../errors.ts";
import { ensureAccount } from "../mail/accounts.ts";
import type { Transaction } from "../sql.ts";
import { listScripts, type ScriptName } from "./reads.ts";

async function requireScript(
  transaction: Transaction,
  { account, name }: ScriptName,
): Promise<{ accountId: number; active: number }> {
  const row = await transaction.get<{ accountId: number; active: number }>(
    `SELECT account_id AS "accountId", active FROM sieve_scripts
     JOIN accounts ON accounts.id = account_id WHERE accounts.name = ? AND sieve_scripts.name = ?`,
    account,
    name,
  );
  if (!row) throw new StoreRefusal("nonexistent", `There is no script named "${name}"`);
  return row;
}

/** A script that is replaced stays active if it was. */
export async function putScript(
  transaction: Transaction,
  { account, name, source, maxScripts }: ScriptName & { source: Uint8Array; maxScripts: number },
): Promise<void> {
  const scripts = await listScripts(transaction, account);
  if (scripts.length >= maxScripts && !scripts.some((script) => script.name === name)) {
    throw new StoreRefusal("limit", `A user may have ${maxScripts} scripts`);
  }
  await transaction.run(
    `INSERT INTO sieve_scripts (account_id, name, digest, source) VALUES (?, ?, ?, ?)
     ON CONFLICT (account_id, name) DO UPDATE SET digest = excluded.digest, source = excluded.source`,
    await ensureAccount(transaction, account),
    name,
    Bun.CryptoHasher.hash("sha256", source, "base64url"),
    source,
  );
  transaction.publish("sieve");
}

/** With an empty name, none is active. */
export async function activateScript(transaction: Transaction, script: ScriptName): Promise<void> {
  if (script.name !== "") await requireScript(transaction, script);
  await transaction.run(
    `UPDATE sieve_scripts SET active = CASE WHEN name = ? THEN 1 ELSE 0 END
     WHERE account_id IN (SELECT id FROM accounts WHERE name = ?)`,
    script.name,
    script.account,
  );
  transaction.publish("sieve");
}

export async function deleteScript(transaction: Transaction, script: ScriptName): Promise<void> {
  const { accountId, active } = await requireScript(transaction, script);
  if (active) throw new StoreRefusal("active", "The active script cannot be deleted");
  const statement = "DELETE FROM sieve_scripts WHERE account_id = ? AND name = ?";
  await transaction.run(statement, accountId, script.name);
  transaction.publish("sieve");
}

export async function renameScript(
  transaction: Transaction,
  { newName, ...script }: ScriptName & { newName: string },
): Promise<void> {
  const { accountId } = await requireScript(transaction, script);
  if ((await listScripts(transaction, script.account)).some(({ name }) => name === newName)) {
    throw new StoreRefusal("exists", "The new name is taken");
  }
  const statement = "UPDATE sieve_scripts SET name = ? WHERE account_id = ? AND name = ?";
  await transaction.run(statement, newName, accountId, script.name);
  transaction.publish("sieve");
}
