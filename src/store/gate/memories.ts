// What screening, greylisting, address verification and the login throttle remember.
// To lose a row only costs time.
import type { Snapshot, Transaction } from "../sql.ts";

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
