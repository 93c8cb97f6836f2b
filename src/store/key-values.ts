import { ensureAccount } from "./mail/accounts.ts";
import type { Snapshot, Transaction } from "./sql.ts";

// Small values that every node shares, such as certificates from ACME, and leases on shared work.

export const keptTables: string[] = [
  `CREATE TABLE kept_values (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    value TEXT NOT NULL,
    expires_at INTEGER,
    PRIMARY KEY (kind, name)
  )`,
];

export interface KeptKey {
  readonly kind: string;
  readonly name: string;
}

export interface KeptValue extends KeptKey {
  readonly value: string;
  /** From when it may be swept away. Until it is, it can still be read. Absent: never. */
  readonly expiresAt?: number;
}

export async function readKept(
  snapshot: Snapshot,
  { kind, name }: KeptKey,
): Promise<string | undefined> {
  const select = "SELECT value FROM kept_values WHERE kind = ? AND name = ?";
  return (await snapshot.get<{ value: string }>(select, kind, name))?.value;
}

export async function keep(
  transaction: Transaction,
  { kind, name, value, expiresAt }: KeptValue,
): Promise<void> {
  await transaction.run(
    `INSERT INTO kept_values (kind, name, value, expires_at) VALUES (?, ?, ?, ?)
     ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at`,
    kind,
    name,
    value,
    expiresAt ?? null,
  );
}

export function listKept(snapshot: Snapshot, kind: string): Promise<[string, string][]> {
  return snapshot.values("SELECT name, value FROM kept_values WHERE kind = ? ORDER BY name", kind);
}

/** Keeps `value` only in place of `expected`. Returns what is kept now. */
export async function swapKept(
  transaction: Transaction,
  { expected, ...wanted }: KeptValue & { expected: string | undefined },
): Promise<string> {
  const current = await readKept(transaction, wanted);
  if (current !== undefined && current !== expected) return current;
  await keep(transaction, wanted);
  return wanted.value;
}

export async function forgetKept(transaction: Transaction, { kind, name }: KeptKey): Promise<void> {
  await transaction.run("DELETE FROM kept_values WHERE kind = ? AND name = ?", kind, name);
}

export async function expireKept(transaction: Transaction, before: number): Promise<void> {
  await transaction.run("DELETE FROM kept_values WHERE expires_at < ?", before);
}

/** Whether `holder` has the lease now. With a `ms` of 0 it gives the lease back. */
export async function leaseWork(
  transaction: Transaction,
  { name, holder, ms }: { name: string; holder: string; ms: number },
): Promise<boolean> {
  if (ms === 0) {
    // A row that ended now would hold again if the clock were set back.
    const remove = "DELETE FROM kept_values WHERE kind = 'lease' AND name = ? AND value = ?";
    await transaction.run(remove, name, holder);
    return false;
  }
  const changed = await transaction.run(
    `INSERT INTO kept_values (kind, name, value, expires_at) VALUES ('lease', ?, ?, ?)
     ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at
     WHERE kept_values.value = excluded.value OR kept_values.expires_at <= ?`,
    name,
    holder,
    transaction.now + ms,
    transaction.now,
  );
  return changed > 0;
}

// What screening, greylisting, address verification and the login throttle remember.
// To lose a row only costs time.

const KINDS = ["screened", "greylisted", "retried", "verified", "logged-in"] as const;

export interface GateKey {
  readonly kind: (typeof KINDS)[number];
  readonly key: string;
}

export interface GateMemory {
  readonly value: string;
  readonly since: number;
  readonly until: number;
}

export const gateTables: string[] = [
  `CREATE TABLE gate_memories (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    saved_at INTEGER NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (kind, key)
  ) WITHOUT ROWID`,
  "CREATE INDEX gate_memories_by_expiry ON gate_memories (kind, expires_at)",
];

export function readGateMemory(
  snapshot: Snapshot,
  { kind, key }: GateKey,
): Promise<GateMemory | undefined> {
  return snapshot.get<GateMemory>(
    `SELECT value, saved_at AS since, expires_at AS until FROM gate_memories
     WHERE kind = ? AND key = ?`,
    kind,
    key,
  );
}

export async function saveGateMemory(
  transaction: Transaction,
  { kind, key, value, since, until }: GateKey & GateMemory,
): Promise<void> {
  await transaction.run(
    `INSERT INTO gate_memories (kind, key, value, saved_at, expires_at) VALUES (?, ?, ?, ?, ?)
     ON CONFLICT (kind, key) DO UPDATE
     SET value = excluded.value, saved_at = excluded.saved_at, expires_at = excluded.expires_at`,
    kind,
    key,
    value,
    since,
    until,
  );
}

/** Forgets what has expired, and beyond `keep` of each kind, what would expire first. */
export async function trimGateMemories(
  transaction: Transaction,
  { now, keep = 100_000 }: { now: number; keep?: number },
): Promise<void> {
  for (const kind of KINDS) {
    const surplus = await transaction.get<{ until: number }>(
      `SELECT expires_at AS until FROM gate_memories WHERE kind = ?
       ORDER BY expires_at DESC LIMIT 1 OFFSET ?`,
      kind,
      keep,
    );
    await transaction.run(
      "DELETE FROM gate_memories WHERE kind = ? AND expires_at <= ?",
      kind,
      Math.max(now, surplus?.until ?? 0),
    );
  }
}

export interface Memory {
  readonly account: string;
  readonly key: string;
  readonly until: number;
}

/** Says whether the key is new. One that is not keeps its time, unless `renew` is set. */
export async function remember(
  transaction: Transaction,
  { account, key, until }: Memory,
  renew = false,
): Promise<boolean> {
  await transaction.run("DELETE FROM sieve_memories WHERE expires_at <= ?", transaction.now);
  const changed = await transaction.run(
    `INSERT INTO sieve_memories (account_id, key, expires_at) VALUES (?, ?, ?)
     ON CONFLICT (account_id, key) DO ${renew ? "UPDATE SET expires_at = excluded.expires_at" : "NOTHING"}`,
    await ensureAccount(transaction, account),
    key,
    until,
  );
  return changed > 0;
}
