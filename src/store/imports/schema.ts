export const importTables: string[] = [
  // A folder that mail was imported from. Its mailbox may have been deleted since. While
  // `stage_id` is set, its mail goes to that hidden mailbox: see stage.ts.
  `CREATE TABLE import_sources (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    origin TEXT NOT NULL,
    name TEXT NOT NULL,
    mailbox_id INTEGER NOT NULL,
    stage_id INTEGER,
    UNIQUE (account_id, origin)
  )`,
  // A row outlives its message, so that what a user has deleted is not brought back. The flags are
  // those that the source had when it was last read.
  `CREATE TABLE imported_messages (
    source_id INTEGER NOT NULL REFERENCES import_sources ON DELETE CASCADE,
    key TEXT NOT NULL,
    uid INTEGER NOT NULL,
    email_id INTEGER NOT NULL,
    flags INTEGER NOT NULL,
    keywords TEXT NOT NULL,
    PRIMARY KEY (source_id, key)
  ) WITHOUT ROWID`,
  // Subscriptions and scripts, each of which is brought once.
  `CREATE TABLE imported_settings (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    key TEXT NOT NULL,
    PRIMARY KEY (account_id, key)
  ) WITHOUT ROWID`,
];
