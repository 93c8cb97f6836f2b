// Format 1 kept app passwords, tokens, web sessions and sending counts by the account's name, and
// such an account might have no row yet. Format 2 keeps them by its id.
import type { Transaction } from "../../sql.ts";
import type { Step } from "../step.ts";

/** With its folders, as its first mail would have made it. */
async function addAccount(sql: Transaction, name: string): Promise<void> {
  const folders = await sql.values<[string, string | null, number]>(
    "SELECT name, special_use, subscribe FROM default_folders ORDER BY position",
  );
  const uidValidity = Math.floor(sql.now / 1000);
  const insert = "INSERT INTO accounts (name, last_uid_validity) VALUES (?, ?)";
  const id = await sql.insert(insert, name, uidValidity + folders.length);
  folders.unshift(["INBOX", null, 1]);
  for (const [index, [folder, specialUse, subscribe]] of folders.entries()) {
    await sql.run(
      "INSERT INTO mailboxes (account_id, name, special_use, uid_validity) VALUES (?, ?, ?, ?)",
      ...[id, folder, specialUse, uidValidity + index],
    );
    if (!subscribe) continue;
    await sql.run("INSERT INTO subscriptions (account_id, name) VALUES (?, ?)", id, folder);
  }
}

/** It comes before any step that changes `accounts` or `mailboxes`. */
export const logins: Step = {
  name: "logins",
  bytesPerRow: { app_passwords: 500, web_sessions: 400, sent_counts: 50 },
  async run(migration): Promise<void> {
    const { sql } = migration;
    const missing = await sql.values<[string]>(
      `SELECT account FROM app_passwords UNION SELECT account FROM web_sessions
       UNION SELECT account FROM sent_counts
       UNION SELECT account FROM api_tokens WHERE account IS NOT NULL
       EXCEPT SELECT name FROM accounts ORDER BY 1`,
    );
    for (const [name] of missing) await addAccount(sql, name);

    await migration.replaceTable(
      "app_passwords",
      `CREATE TABLE app_passwords (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
        device TEXT NOT NULL,
        digest TEXT NOT NULL,
        scram TEXT NOT NULL,
        created_at INTEGER NOT NULL,
        UNIQUE (account_id, device)
      )`,
      `INSERT INTO app_passwords SELECT old.id, accounts.id, device, digest, scram, created_at
       FROM old_app_passwords AS old JOIN accounts ON name = account`,
    );
    await migration.replaceTable(
      "api_tokens",
      `CREATE TABLE api_tokens (
        name TEXT PRIMARY KEY,
        digest TEXT NOT NULL UNIQUE,
        scope TEXT NOT NULL,
        account_id INTEGER REFERENCES accounts ON DELETE CASCADE,
        created_at INTEGER NOT NULL
      )`,
      `INSERT INTO api_tokens SELECT old.name, digest, scope, accounts.id, created_at
       FROM old_api_tokens AS old LEFT JOIN accounts ON accounts.name = account`,
    );
    await migration.replaceTable(
      "web_sessions",
      `CREATE TABLE web_sessions (
        digest TEXT PRIMARY KEY,
        account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
        login_name TEXT NOT NULL,
        seal TEXT NOT NULL,
        app_password_id INTEGER,
        expires_at INTEGER NOT NULL,
        basis TEXT
      )`,
      `INSERT INTO web_sessions SELECT digest, id, login_name, seal, app_password_id, expires_at,
         (SELECT value FROM kept_values WHERE kind = 'web-session' AND name = digest)
       FROM old_web_sessions JOIN accounts ON name = account`,
    );
    await migration.replaceTable(
      "sent_counts",
      `CREATE TABLE sent_counts (
        account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
        hour INTEGER NOT NULL,
        recipients INTEGER NOT NULL,
        PRIMARY KEY (account_id, hour)
      )`,
      `INSERT INTO sent_counts SELECT id, hour, recipients
       FROM old_sent_counts JOIN accounts ON name = account`,
    );
    await migration.run("DELETE FROM kept_values WHERE kind = 'web-session'");
  },
};
