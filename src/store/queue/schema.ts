export const queueTables: string[] = [
  // `details` is the rest of a QueuedMessage, as JSON.
  `CREATE TABLE queue_messages (
    id TEXT PRIMARY KEY,
    body_id INTEGER NOT NULL REFERENCES bodies,
    held INTEGER NOT NULL DEFAULT 0,
    details TEXT NOT NULL
  )`,
  "CREATE INDEX queue_messages_by_body ON queue_messages (body_id)",
  // A row for each recipient that is still owed the message. While it is leased or held,
  // `next_attempt_at` is null. `details` is the rest of a QueuedRecipient, as JSON.
  `CREATE TABLE queue_recipients (
    message_id TEXT NOT NULL REFERENCES queue_messages,
    position INTEGER NOT NULL,
    destination TEXT NOT NULL,
    domain TEXT NOT NULL,
    next_attempt_at INTEGER,
    leased_by TEXT,
    details TEXT NOT NULL,
    PRIMARY KEY (message_id, position)
  ) WITHOUT ROWID`,
  "CREATE INDEX queue_recipients_due ON queue_recipients (destination, next_attempt_at)",
  "CREATE INDEX queue_recipients_by_domain ON queue_recipients (domain)",
  `CREATE INDEX queue_recipients_leased ON queue_recipients (leased_by)
   WHERE leased_by IS NOT NULL`,
  // The earliest attempt of each destination, so that finding work never scans a backlog.
  `CREATE TABLE queue_destinations (
    destination TEXT PRIMARY KEY,
    next_attempt_at INTEGER NOT NULL
  ) WITHOUT ROWID`,
  "CREATE INDEX queue_destinations_due ON queue_destinations (next_attempt_at)",
  `CREATE TABLE queue_receipts (
    file TEXT NOT NULL,
    position INTEGER NOT NULL,
    PRIMARY KEY (file, position)
  ) WITHOUT ROWID`,
];
