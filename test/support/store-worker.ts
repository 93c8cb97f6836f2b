// The store's Worker for servers inside a test. With STATEMENT_LOG=FILE, each statement that it runs
// is added to that file, for test/interop/portable-sql.test.ts to show to PostgreSQL.
import { appendFileSync } from "node:fs";
import { SQLITE, SqliteDriver } from "../../src/store/sqlite/driver.ts";
import "../../src/store/sqlite/worker.ts";

function typeOf(value: unknown) {
  if (typeof value === "number") return "number";
  return value instanceof Uint8Array ? "bytes" : "unknown";
}

function recordStatements(path: string) {
  const seen = new Set<string>();
  for (const method of ["all", "get", "values", "run", "insert"]) {
    const original = SqliteDriver.prototype[method];
    SqliteDriver.prototype[method] = function (statement: string, ...parameters: unknown[]) {
      // What has SQLite's words for a bit test has other parameters on PostgreSQL.
      if (!seen.has(statement) && !statement.includes(SQLITE.hasBit("bits"))) {
        seen.add(statement);
        const text = method === "insert" ? `${statement} RETURNING id` : statement;
        appendFileSync(path, `${JSON.stringify([text, parameters.map(typeOf)])}\n`);
      }
      return original.call(this, statement, ...parameters);
    };
  }
}

if (process.env.STATEMENT_LOG) recordStatements(process.env.STATEMENT_LOG);
