import type { Snapshot, Transaction } from "../sql.ts";

export const banTables: string[] = [
  `CREATE TABLE bans (
    network TEXT PRIMARY KEY,
    automatic INTEGER NOT NULL,
    reason TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER
  )`,
];

/** Of each kind, so that a flood of automatic bans never pushes out one made by hand. */
export const MAX_BANS = 10_000;

export interface Ban {
  /** As `formatNetwork` writes it. */
  readonly network: string;
  readonly automatic: boolean;
  readonly reason: string;
  readonly createdAt: number;
  /** Null: until it is removed. */
  readonly expiresAt: number | null;
}

/** Those in force at `now`, oldest first. */
export async function listBans(snapshot: Snapshot, now: number): Promise<Ban[]> {
  const rows = await snapshot.all<Omit<Ban, "automatic"> & { automatic: number }>(
    `SELECT network, automatic, reason, created_at AS "createdAt", expires_at AS "expiresAt"
     FROM bans WHERE expires_at IS NULL OR expires_at > ? ORDER BY created_at, network`,
    now,
  );
  return rows.map((row) => ({ ...row, automatic: row.automatic === 1 }));
}

/** False if there is no room for another ban by hand. An automatic one replaces the oldest. */
export async function saveBan(transaction: Transaction, ban: Ban): Promise<boolean> {
  const automatic = Number(ban.automatic);
  await transaction.run("DELETE FROM bans WHERE expires_at <= ?", transaction.now);
  const others = "FROM bans WHERE automatic = ? AND network <> ?";
  const row = await transaction.get<{ count: number }>(
    `SELECT COUNT(*) AS count ${others}`,
    automatic,
    ban.network,
  );
  if ((row?.count ?? 0) >= MAX_BANS) {
    if (!ban.automatic) return false;
    await transaction.run(
      `DELETE FROM bans WHERE network IN (SELECT network ${others} ORDER BY created_at LIMIT 1)`,
      automatic,
      ban.network,
    );
  }
  await transaction.run(
    `INSERT INTO bans (network, automatic, reason, created_at, expires_at) VALUES (?, ?, ?, ?, ?)
     ON CONFLICT (network) DO UPDATE SET automatic = excluded.automatic, reason = excluded.reason,
       created_at = excluded.created_at, expires_at = excluded.expires_at
     WHERE excluded.automatic <= bans.automatic`,
    ban.network,
    automatic,
    ban.reason,
    ban.createdAt,
    ban.expiresAt,
  );
  transaction.publish("bans");
  return true;
}

/** Whether there was one in force. */
export async function deleteBan(transaction: Transaction, network: string): Promise<boolean> {
  const deleted = await transaction.run(
    "DELETE FROM bans WHERE network = ? AND (expires_at IS NULL OR expires_at > ?)",
    network,
    transaction.now,
  );
  transaction.publish("bans");
  return deleted > 0;
}
