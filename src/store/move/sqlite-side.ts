import { join } from "node:path";
import { DiskStorage } from "../bodies/storage.ts";
import type { SqlValue } from "../sql.ts";
import { createDatabaseFile } from "../sqlite/engine.ts";
import { openForWriting } from "../sqlite/open.ts";
import { BODIES_FOLDER, DATABASE_FILE } from "../store.ts";
import { type OpenSide, ROWS_PER_BATCH } from "./side.ts";

/** Makes a store in `folder` if there is none. */
export async function openSqliteSide(folder: string): Promise<OpenSide> {
  await createDatabaseFile(join(folder, DATABASE_FILE));
  const sql = await openForWriting(join(folder, DATABASE_FILE));
  await sql.run("BEGIN IMMEDIATE");
  return {
    sql,
    files: new DiskStorage(join(folder, BODIES_FOLDER)),
    async *scan(query): AsyncGenerator<SqlValue[][]> {
      using statement = sql.database.prepare<Record<string, SqlValue>, []>(query);
      let rows: SqlValue[][] = [];
      for (const row of statement.iterate()) {
        if (rows.push(Object.values(row)) < ROWS_PER_BATCH) continue;
        yield rows;
        rows = [];
      }
      yield rows;
    },
    async lastId(table): Promise<number> {
      const row = await sql.get<{ id: number | null }>(
        `SELECT COALESCE((SELECT seq FROM sqlite_sequence WHERE name = ?), MAX(id)) AS id FROM ${table}`,
        table,
      );
      return row?.id ?? 0;
    },
    async setLastId(table, id): Promise<void> {
      await sql.run("DELETE FROM sqlite_sequence WHERE name = ?", table);
      await sql.run("INSERT INTO sqlite_sequence (name, seq) VALUES (?, ?)", table, id);
    },
    async commit(): Promise<void> {
      await sql.run("COMMIT");
      // So that the one file is the whole database.
      await sql.all("PRAGMA wal_checkpoint(TRUNCATE)");
    },
    [Symbol.asyncDispose]: async () => sql.close(),
  };
}
