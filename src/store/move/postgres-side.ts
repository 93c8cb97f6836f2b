import { parseStoreUrl } from "../../config/store-url.ts";
import { ChunkStorage } from "../postgres/chunks.ts";
import { PostgresDriver } from "../postgres/driver.ts";
import { Primary } from "../postgres/link.ts";
import { beginAlone, ensureSchema, hasSchema } from "../postgres/schema.ts";
import { DEAD_AFTER_MS, listLiveNodes } from "../queue/nodes.ts";
import type { SqlValue } from "../sql.ts";
import { MoveError, type OpenSide, ROWS_PER_BATCH } from "./side.ts";

const ANSWER_TIMEOUT_MS = 3_600_000;
const SEQUENCE = "pg_get_serial_sequence(?, 'id')";

async function refuseLiveNodes(sql: PostgresDriver): Promise<void> {
  const nodes = await listLiveNodes(sql, undefined);
  if (nodes.length === 0) return;
  const advice = `stop every node first (one that was killed counts for ${DEAD_AFTER_MS / 1000} s)`;
  throw new MoveError(`a server is running as ${nodes.join(", ")}; ${advice}`);
}

export async function openPostgresSide(text: string, role: "source" | "target"): Promise<OpenSide> {
  const url = parseStoreUrl(text);
  const sql = new PostgresDriver(await new Primary(url).connect());
  using undo = new DisposableStack();
  undo.defer(() => sql.link.close());
  sql.link.answerTimeoutMs = ANSWER_TIMEOUT_MS;
  await sql.run("SET idle_in_transaction_session_timeout = 0; SET statement_timeout = 0");
  await sql.run(beginAlone(url));
  if (role === "target") await ensureSchema(sql, url);
  else if (!(await hasSchema(sql, url))) throw new MoveError("PostgreSQL has no store to move");
  await refuseLiveNodes(sql);
  undo.move();

  return {
    sql,
    files: new ChunkStorage((work) => work(sql)),
    async *scan(query): AsyncGenerator<SqlValue[][]> {
      // A name of its own, because a prepared FETCH remembers its columns.
      const cursor = `scan_${crypto.randomUUID().replaceAll("-", "")}`;
      await sql.run(`DECLARE ${cursor} NO SCROLL CURSOR FOR ${query}`);
      let rows: SqlValue[][];
      do {
        rows = await sql.values<SqlValue[]>(`FETCH ${ROWS_PER_BATCH} FROM ${cursor}`);
        yield rows;
      } while (rows.length > 0);
      await sql.run(`CLOSE ${cursor}`);
    },
    async lastId(table): Promise<number> {
      const select = `SELECT pg_sequence_last_value(${SEQUENCE}) AS id`;
      return (await sql.get<{ id: number | null }>(select, table))?.id ?? 0;
    },
    async setLastId(table, id): Promise<void> {
      if (id > 0) await sql.run(`SELECT setval(${SEQUENCE}, ?)`, table, id);
    },
    async commit(): Promise<void> {
      await sql.run("COMMIT");
    },
    [Symbol.asyncDispose]: async () => sql.link.close(),
  };
}
