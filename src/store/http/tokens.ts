import { StoreRefusal } from "../errors.ts";
import type { Snapshot, Transaction } from "../sql.ts";

export interface StoredToken {
  readonly name: string;
  readonly scope: string;
  readonly account: string | null;
  readonly createdAt: number;
}

const SELECT = `SELECT name, scope, account, created_at AS "createdAt" FROM api_tokens`;

export function listTokens(snapshot: Snapshot, _: undefined): Promise<StoredToken[]> {
  return snapshot.all(`${SELECT} ORDER BY name`);
}

export function readToken(snapshot: Snapshot, digest: string): Promise<StoredToken | undefined> {
  return snapshot.get(`${SELECT} WHERE digest = ?`, digest);
}

export async function addToken(
  transaction: Transaction,
  { name, digest, scope, account }: Omit<StoredToken, "createdAt"> & { digest: string },
): Promise<void> {
  if (await transaction.get(`${SELECT} WHERE name = ?`, name)) {
    throw new StoreRefusal("exists", `there is already a token named ${name}`);
  }
  await transaction.run(
    "INSERT INTO api_tokens (name, digest, scope, account, created_at) VALUES (?, ?, ?, ?, ?)",
    name,
    digest,
    scope,
    account,
    transaction.now,
  );
}

export async function removeToken(transaction: Transaction, name: string): Promise<boolean> {
  return (await transaction.run("DELETE FROM api_tokens WHERE name = ?", name)) > 0;
}

export async function removeTokensOf(transaction: Transaction, account: string): Promise<void> {
  await transaction.run("DELETE FROM api_tokens WHERE account = ?", account);
}
