export const sieveTables: string[] = [
  `CREATE TABLE sieve_scripts (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    name TEXT NOT NULL,
    active INTEGER NOT NULL DEFAULT 0,
    digest TEXT NOT NULL,
    source BLOB NOT NULL,
    PRIMARY KEY (account_id, name)
  )`,
  // Who has had a vacation reply, and which messages the duplicate test has seen.
  `CREATE TABLE sieve_memories (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    key TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    PRIMARY KEY (account_id, key)
  ) WITHOUT ROWID`,
  "CREATE INDEX sieve_memories_by_expiry ON sieve_memories (expires_at)",
];
