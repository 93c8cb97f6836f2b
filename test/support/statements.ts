// With STATEMENT_LOG=FILE, each statement that the store runs on SQLite is added to that file, for
// test/interop/portable-sql.test.ts to show to PostgreSQL. This is also loaded into the Workers.
import { appendFileSync } from "node:fs";
import { isMainThread } from "node:worker_threads";
import { SQLITE } from "../../src/store/sqlite/driver.ts";

const LOG = process.env.STATEMENT_LOG;

function typeOf(value: unknown) {
  if (typeof value === "number") return "number";
  return value instanceof Uint8Array ? "bytes" : "unknown";
}

async function recordInWorker(path: string) {
  const { SqliteDriver } = await import("../../src/store/sqlite/driver.ts");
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

export function recordStatements() {
  if (!LOG) return;
  globalThis.Worker = class extends Worker {
    constructor(path: string, options?: WorkerOptions) {
      const isStore = path.endsWith("store/sqlite/worker.ts");
      super(path, isStore ? { ...options, preload: [import.meta.path] } : options);
    }
  };
}

if (LOG && !isMainThread) await recordInWorker(LOG);
