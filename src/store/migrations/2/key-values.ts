// Format 1 had three tables of small values. Format 2 has one, in which a value may have an owner.
import type { Step } from "../step.ts";

const INSERT = "INSERT INTO key_values (kind, key, account_id, saved_at, expires_at, value)";
/** Their names begin with an account's id and a space, as all keys with an owner now do. */
const SYNC_KINDS = "('sync-direction', 'sync-scripts', 'sync-subscriptions')";

export const keyValues: Step = {
  name: "small values",
  bytesPerRow: { kept_values: 1000, gate_memories: 150, sieve_memories: 250 },
  async run(migration): Promise<void> {
    const { sql } = migration;
    await migration.run(
      `CREATE TABLE key_values (
        kind TEXT NOT NULL,
        key TEXT NOT NULL,
        account_id INTEGER REFERENCES accounts ON DELETE CASCADE,
        saved_at INTEGER NOT NULL,
        expires_at INTEGER,
        value TEXT NOT NULL,
        PRIMARY KEY (kind, key)
      ) WITHOUT ROWID`,
      `${INSERT} SELECT kind, name, NULL, 0, expires_at, value FROM kept_values
       WHERE kind NOT IN ${SYNC_KINDS} AND kind <> 'sync-claim'`,
      `${INSERT} SELECT kind, kept_values.name, id, 0, expires_at, value
       FROM kept_values JOIN accounts ON kept_values.name LIKE id || ' %' WHERE kind IN ${SYNC_KINDS}`,
      // The values are plain words, and become JSON.
      `${INSERT} SELECT kind, key, NULL, saved_at, expires_at, '"' || value || '"' FROM gate_memories`,
      `${INSERT} SELECT 'sieve', id || ' ' || key, id, 0, expires_at, ''
       FROM sieve_memories JOIN accounts ON id = account_id`,
    );
    // A claim was named by the other server, a space, and the account's name.
    const claims = "SELECT name, value FROM kept_values WHERE kind = 'sync-claim'";
    for (const [name, value] of await sql.values<[string, string]>(claims)) {
      const space = name.indexOf(" ");
      await sql.run(
        `${INSERT} SELECT 'sync-claim', id || CAST(? AS TEXT), id, 0, NULL, ? FROM accounts WHERE name = ?`,
        ...[` ${name.slice(0, space)}`, value, name.slice(space + 1)],
      );
    }
    await migration.run(
      "DROP TABLE kept_values",
      "DROP TABLE gate_memories",
      "DROP TABLE sieve_memories",
      "CREATE INDEX key_values_by_expiry ON key_values (kind, expires_at)",
      "CREATE INDEX key_values_by_account ON key_values (account_id) WHERE account_id IS NOT NULL",
    );
  },
};
