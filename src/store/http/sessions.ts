import type { Snapshot, Transaction } from "../sql.ts";

export interface StoredSession {
  readonly digest: string;
  readonly account: string;
  /** As the user gave it. A directory may know the account by another. */
  readonly loginName: string;
  /** Shows whether the account's password is still the one of the login. */
  readonly seal: string;
  readonly appPasswordId: number | null;
  readonly expiresAt: number;
}

const MAX_PER_ACCOUNT = 20;

export function readWebSession(
  snapshot: Snapshot,
  digest: string,
): Promise<StoredSession | undefined> {
  return snapshot.get(
    `SELECT digest, account, login_name AS "loginName", seal,
       app_password_id AS "appPasswordId", expires_at AS "expiresAt"
     FROM web_sessions WHERE digest = ?`,
    digest,
  );
}

/** Also removes those that have expired, and the account's oldest if it has too many. */
export async function addWebSession(
  transaction: Transaction,
  { digest, account, loginName, seal, appPasswordId, expiresAt }: StoredSession,
): Promise<void> {
  await transaction.run("DELETE FROM web_sessions WHERE expires_at <= ?", transaction.now);
  await transaction.run(
    `DELETE FROM web_sessions WHERE account = ? AND digest NOT IN
       (SELECT digest FROM web_sessions WHERE account = ? ORDER BY expires_at DESC LIMIT ?)`,
    account,
    account,
    MAX_PER_ACCOUNT - 1,
  );
  await transaction.run(
    `INSERT INTO web_sessions (digest, account, login_name, seal, app_password_id, expires_at)
     VALUES (?, ?, ?, ?, ?, ?)`,
    digest,
    account,
    loginName,
    seal,
    appPasswordId,
    expiresAt,
  );
}

export async function removeWebSession(transaction: Transaction, digest: string): Promise<void> {
  await transaction.run("DELETE FROM web_sessions WHERE digest = ?", digest);
}
