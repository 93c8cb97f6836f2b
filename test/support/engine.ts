// TEST_POSTGRES=postgres://user:password@host/database runs the tests on PostgreSQL, each server in
// a new schema of that database. Nothing is dropped, so name a scratch one.
import { Database } from "bun:sqlite";
import { randomBytes } from "node:crypto";
import { join } from "node:path";

const DATABASE = process.env.TEST_POSTGRES;

/** For `test.skipIf`, where a test looks at SQLite's own files. */
export const onPostgres = Boolean(DATABASE);

/** Undefined on SQLite. */
export function newStoreUrl(database = DATABASE) {
  return database ? `${database}?schema=test_${randomBytes(8).toString("hex")}` : undefined;
}

let current: string | undefined;

/** The same throughout a test, so that one which writes its config twice keeps its mail. */
export function storeOfThisTest() {
  current ??= newStoreUrl();
  return current;
}

export function forgetStoreOfThisTest() {
  current = undefined;
}

/** Runs SQL that both engines know, behind the back of the server with this config. */
export async function queryStore({ configPath }: { configPath: string }, statement: string) {
  const { loadConfig } = await import("../../src/config/load.ts");
  const { data_dir, store } = await loadConfig(configPath);
  if (store.url) {
    const [database, schema] = store.url.split("?schema=");
    await using sql = new Bun.SQL(database, { max: 1, connection: { search_path: schema } });
    return [...(await sql.unsafe(statement).values())];
  }
  using database = new Database(join(data_dir, "pillarbox.db"));
  database.run("PRAGMA busy_timeout = 10000");
  return database.query(statement).values();
}
