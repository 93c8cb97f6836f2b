// Format 2 of mail: a change log, grants by account id, and each email's accounts, threads and keys.
// No row of `emails`, `messages`, `expunged` or `mailboxes` is written, so UIDs, modseqs and ids stay.

// What it writes is derived. A format that changes `account_emails` moves this call to its own step.
import { deriveEmailKeys } from "../../mail/emails.ts";
import type { Step } from "../step.ts";

const GRANTS = `CREATE TABLE grants (
    id INTEGER PRIMARY KEY,
    mailbox_id INTEGER NOT NULL REFERENCES mailboxes ON DELETE CASCADE,
    grantee_id INTEGER REFERENCES accounts ON DELETE CASCADE,
    grantee TEXT,
    rights TEXT NOT NULL
  )`;

const ACCOUNT_EMAILS = `CREATE TABLE account_emails (
    email_id INTEGER NOT NULL REFERENCES emails ON DELETE CASCADE,
    account_id INTEGER NOT NULL,
    thread_id INTEGER NOT NULL,
    own_key INTEGER,
    root_key INTEGER,
    sent_at INTEGER,
    sent_day INTEGER,
    base_subject TEXT NOT NULL,
    is_reply INTEGER NOT NULL,
    from_local TEXT NOT NULL,
    to_local TEXT NOT NULL,
    cc_local TEXT NOT NULL,
    from_name TEXT NOT NULL,
    to_name TEXT NOT NULL,
    subject_text TEXT,
    from_text TEXT,
    to_text TEXT,
    cc_text TEXT,
    bcc_text TEXT,
    message_id TEXT NOT NULL,
    reference_ids TEXT NOT NULL,
    PRIMARY KEY (email_id, account_id)
  ) WITHOUT ROWID`;

const CHANGES = `CREATE TABLE changes (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    account_id INTEGER NOT NULL,
    previous_id INTEGER NOT NULL,
    state INTEGER NOT NULL,
    made_at INTEGER NOT NULL,
    mailbox_id INTEGER NOT NULL,
    kind TEXT NOT NULL,
    emails TEXT NOT NULL
  )`;

export const mail: Step = {
  name: "mail",
  bytesPerRow: { emails: 450, messages: 20, grants: 100 },
  async run(migration) {
    await migration.replaceTable(
      "grants",
      GRANTS,
      `INSERT INTO grants (mailbox_id, grantee_id, grantee, rights)
       SELECT mailbox_id, a.id, CASE WHEN a.id IS NULL THEN grantee END, rights
       FROM old_grants LEFT JOIN accounts a ON a.name = grantee ORDER BY mailbox_id, grantee`,
    );
    await migration.run(
      "CREATE INDEX grants_by_mailbox ON grants (mailbox_id)",
      "CREATE INDEX grants_by_grantee_id ON grants (grantee_id)",
      "CREATE INDEX grants_by_grantee ON grants (grantee)",
      "ALTER TABLE accounts ADD COLUMN state INTEGER NOT NULL DEFAULT 0",
      "ALTER TABLE accounts ADD COLUMN last_change_id INTEGER NOT NULL DEFAULT 0",
      "ALTER TABLE messages ADD COLUMN out_of_order INTEGER NOT NULL DEFAULT 1",
      "DROP INDEX messages_by_modseq",
      "CREATE INDEX messages_by_modseq ON messages (mailbox_id, modseq) WHERE out_of_order = 1",
      CHANGES,
      ACCOUNT_EMAILS,
      `CREATE INDEX account_emails_by_own_key ON account_emails (own_key, account_id)
    WHERE own_key IS NOT NULL`,
      `CREATE INDEX account_emails_by_root_key ON account_emails (root_key, account_id)
    WHERE root_key IS NOT NULL`,
      `CREATE INDEX account_emails_by_thread ON account_emails (thread_id, account_id)
    WHERE thread_id <> email_id`,
    );
    // In the order of arrival, so the threads are those that delivery would have made.
    await migration.inBatches("emails", "id", (first, last) =>
      deriveEmailKeys(migration.sql, first, last),
    );
  },
};
