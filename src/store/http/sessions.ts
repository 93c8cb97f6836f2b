import { forgetKept, keep, listKept } from "../kept/values.ts";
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

/** What a session rests on, in a form that can be checked without its cookie. */
export interface SessionBasis {
  /** Of the account's stored password. */
  readonly fingerprint: string;
  readonly isAdmin: boolean;
}

export interface ListedSession extends StoredSession {
  /** Absent for a session that an earlier release made. */
  readonly basis?: SessionBasis;
}

const MAX_PER_ACCOUNT = 20;
const BASIS_KIND = "web-session";

const SELECT = `SELECT digest, account, login_name AS "loginName", seal,
  app_password_id AS "appPasswordId", expires_at AS "expiresAt" FROM web_sessions`;

export function readWebSession(
  snapshot: Snapshot,
  digest: string,
): Promise<StoredSession | undefined> {
  return snapshot.get(`${SELECT} WHERE digest = ?`, digest);
}

/** Those that have not expired by `now`. */
export async function listWebSessions(snapshot: Snapshot, now: number): Promise<ListedSession[]> {
  const query = `${SELECT} WHERE expires_at > ? ORDER BY expires_at`;
  const sessions = await snapshot.all<StoredSession>(query, now);
  const bases = new Map(await listKept(snapshot, BASIS_KIND));
  return sessions.map((session) => {
    const basis = bases.get(session.digest);
    return basis ? { ...session, basis: JSON.parse(basis) as SessionBasis } : session;
  });
}

export async function saveWebSessionBasis(
  transaction: Transaction,
  { digest, expiresAt, basis }: Required<ListedSession>,
): Promise<void> {
  const value = JSON.stringify(basis);
  await keep(transaction, { kind: BASIS_KIND, name: digest, value, expiresAt });
}

/** Also removes those that have expired, and the account's oldest if it has too many. */
export async function addWebSession(
  transaction: Transaction,
  session: Required<ListedSession>,
): Promise<void> {
  const { digest, account, loginName, seal, appPasswordId, expiresAt } = session;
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
  await saveWebSessionBasis(transaction, session);
}

export async function removeWebSession(transaction: Transaction, digest: string): Promise<void> {
  await transaction.run("DELETE FROM web_sessions WHERE digest = ?", digest);
  await forgetKept(transaction, { kind: BASIS_KIND, name: digest });
}

export async function removeWebSessionsOf(
  transaction: Transaction,
  account: string,
): Promise<void> {
  await transaction.run("DELETE FROM web_sessions WHERE account = ?", account);
}
