// Reads an SQLite file of the admin's, off the event loop.
import { Database } from "bun:sqlite";
import { statSync } from "node:fs";
import { answerRequests } from "../base/worker.ts";

export interface SqliteRequest {
  readonly path: string;
  readonly text: string;
  readonly parameters: readonly string[];
  readonly asArrays: boolean;
}

const BUSY_TIMEOUT_MS = 5000;

let open: { database: Database; inode: number } | undefined;

/** Follows a file that was replaced by another, which is how such files are often updated. */
function databaseAt(path: string): Database {
  const inode = statSync(path).ino;
  if (open?.inode !== inode) {
    open?.database.close();
    open = { database: new Database(path, { readonly: true, safeIntegers: true }), inode };
    open.database.run(`PRAGMA busy_timeout = ${BUSY_TIMEOUT_MS}`);
  }
  return open.database;
}

answerRequests(({ path, text, parameters, asArrays }: SqliteRequest): object[] => {
  const statement = databaseAt(path).query<object, string[]>(text);
  return asArrays ? statement.values(...parameters) : statement.all(...parameters);
});
