import { StoreRefusal } from "../errors.ts";
import type { Snapshot, Transaction } from "../sql.ts";

// By the account's name, because an account may have no mailbox yet. Ids are never reused.
export const appPasswordTables: string[] = [
  `CREATE TABLE app_passwords (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account TEXT NOT NULL,
    device TEXT NOT NULL,
    digest TEXT NOT NULL,
    scram TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    UNIQUE (account, device)
  )`,
];

const MAX_PER_ACCOUNT = 100;

export interface AppPassword {
  readonly id: number;
  readonly account: string;
  readonly device: string;
  readonly digest: string;
  /** For `parseStoredPassword`. */
  readonly scram: string;
  readonly createdAt: number;
}

/** Those of one account, or of all. */
export function listAppPasswords(
  snapshot: Snapshot,
  account: string | undefined,
): Promise<AppPassword[]> {
  const select = `SELECT id, account, device, digest, scram, created_at AS "createdAt"
    FROM app_passwords`;
  if (account === undefined) return snapshot.all(`${select} ORDER BY account, id`);
  return snapshot.all(`${select} WHERE account = ? ORDER BY id`, account);
}

export async function listAppPasswordIds(snapshot: Snapshot, _: undefined): Promise<number[]> {
  return (await snapshot.values<[number]>("SELECT id FROM app_passwords")).flat();
}

export async function addAppPassword(
  transaction: Transaction,
  { account, device, digest, scram }: Omit<AppPassword, "id" | "createdAt">,
): Promise<void> {
  const known = await listAppPasswords(transaction, account);
  if (known.some((one) => one.device === device)) {
    throw new StoreRefusal("exists", `${account} already has an app password for ${device}`);
  }
  if (known.length >= MAX_PER_ACCOUNT) {
    throw new StoreRefusal("limit", `${account} already has ${MAX_PER_ACCOUNT} app passwords`);
  }
  await transaction.run(
    "INSERT INTO app_passwords (account, device, digest, scram, created_at) VALUES (?, ?, ?, ?, ?)",
    account,
    device,
    digest,
    scram,
    transaction.now,
  );
}

/** Without a device, all of the account's. Returns how many there were. */
export function removeAppPasswords(
  transaction: Transaction,
  { account, device }: { account: string; device?: string },
): Promise<number> {
  transaction.publish("app-passwords");
  const remove = "DELETE FROM app_passwords WHERE account = ?";
  if (device === undefined) return transaction.run(remove, account);
  return transaction.run(`${remove} AND device = ?`, account, device);
}
