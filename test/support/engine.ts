// TEST_POSTGRES=postgres://user:password@host/database runs the tests on PostgreSQL, each server in
// a new schema of that database. Nothing is dropped, so name a scratch one.
import { randomBytes } from "node:crypto";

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
