import type { StoreUrl } from "../../config/store-url.ts";
import { requireCurrentFormat } from "../format.ts";
import { createSchema } from "../schema.ts";
import type { PostgresDriver } from "./driver.ts";

/** What only this engine needs. The store's own tables are in ../schema.ts. */
export const ENGINE_TABLES = [
  // The last commit of each writer, for when its answer is lost.
  `CREATE TABLE commit_marks (
    writer TEXT PRIMARY KEY,
    number INTEGER NOT NULL,
    made_at INTEGER NOT NULL
  )`,
  // What would be a file on SQLite. Once all of it is there, `finished` is its name too.
  `CREATE TABLE body_files (
    file TEXT PRIMARY KEY,
    finished TEXT UNIQUE,
    size INTEGER NOT NULL,
    modified_at INTEGER NOT NULL
  )`,
  `CREATE TABLE body_chunks (
    file TEXT NOT NULL REFERENCES body_files ON DELETE CASCADE,
    start INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (file, start)
  )`,
  // They are compressed already.
  "ALTER TABLE body_chunks ALTER data SET STORAGE EXTERNAL",
  "ALTER TABLE body_data ALTER data SET STORAGE EXTERNAL",
  // So no file that a body names can be removed, and no body can name one that a failover cut short.
  "ALTER TABLE bodies ADD FOREIGN KEY (file) REFERENCES body_files (finished)",
];

/** Throws if the store is of another format. */
export async function hasSchema(driver: PostgresDriver, { schema }: StoreUrl): Promise<boolean> {
  const exists = "SELECT 1 FROM pg_tables WHERE schemaname = ? AND tablename = 'store_format'";
  if (!(await driver.get(exists, schema))) return false;
  await requireCurrentFormat(driver);
  return true;
}

/** Call it after `beginAlone`, so that of nodes that start together, one does it. */
export async function ensureSchema(driver: PostgresDriver, url: StoreUrl): Promise<void> {
  if (await hasSchema(driver, url)) return;
  // Asked first, because even IF NOT EXISTS needs the right to create.
  if (!(await driver.get("SELECT 1 FROM pg_namespace WHERE nspname = ?", url.schema))) {
    await driver.run(`CREATE SCHEMA "${url.schema}"`);
  }
  await createSchema(driver);
  for (const statement of ENGINE_TABLES) await driver.run(statement);
}
