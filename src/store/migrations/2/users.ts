import type { Step } from "../step.ts";

export const users: Step = {
  name: "users",
  bytesPerRow: {},
  run: (migration) =>
    migration.run(
      `CREATE TABLE users (
        account_id INTEGER NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
        password TEXT NOT NULL,
        disabled INTEGER NOT NULL,
        quota INTEGER NOT NULL,
        quota_messages INTEGER NOT NULL,
        created_at INTEGER NOT NULL
      )`,
      `CREATE TABLE own_passwords (
        account_id INTEGER NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
        password TEXT NOT NULL,
        replaces TEXT NOT NULL
      )`,
    ),
};
