export const junkTables: string[] = [
  // How many messages of each kind an account's filter has learned, and how many tokens it keeps.
  `CREATE TABLE junk_filters (
    account_id INTEGER PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    junk INTEGER NOT NULL DEFAULT 0,
    good INTEGER NOT NULL DEFAULT 0,
    tokens INTEGER NOT NULL DEFAULT 0
  )`,
  // In how many messages of each kind a token was. `lesson` is the last one's number.
  `CREATE TABLE junk_tokens (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    token INTEGER NOT NULL,
    junk INTEGER NOT NULL,
    good INTEGER NOT NULL,
    lesson INTEGER NOT NULL,
    PRIMARY KEY (account_id, token)
  ) WITHOUT ROWID`,
  // What an email should count as, and what it counts as so far: 'junk', 'good' or ''.
  `CREATE TABLE junk_lessons (
    email_id INTEGER NOT NULL REFERENCES emails ON DELETE CASCADE,
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    wanted TEXT NOT NULL,
    learned TEXT NOT NULL DEFAULT '',
    PRIMARY KEY (email_id, account_id)
  ) WITHOUT ROWID`,
  "CREATE INDEX junk_lessons_due ON junk_lessons (email_id) WHERE wanted <> learned",
  `CREATE TABLE correspondents (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    address TEXT NOT NULL,
    written_at INTEGER NOT NULL,
    PRIMARY KEY (account_id, address)
  ) WITHOUT ROWID`,
];
