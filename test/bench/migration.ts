// npm run bench -- migration [--messages COUNT] [sqlite | postgres]
// The time, memory and disk that the start of a server takes on a store of format 1.
import { statSync } from "node:fs";
import { loadavg } from "node:os";
import { parseArgs } from "node:util";
import { startPostgresql } from "../interop/support/postgresql.ts";
import { beginMigration, openFormat1 } from "../store/format-1.ts";
import { cpuMilliseconds, peakMegabytes } from "./processes.ts";

const SAMPLE_EVERY_MS = 250;

async function measure(engine: string, messages: number) {
  await using postgres =
    engine === "postgres" ? await startPostgresql("", ["fsync=on"]) : undefined;
  using site = await openFormat1(postgres);
  await site.addMail(messages);
  const sizeOf = (name: string) =>
    statSync(site.join("data", name), { throwIfNoEntry: false })?.size;
  // PostgreSQL's own log is left out: it is recycled, within max_wal_size.
  const diskMegabytes = async () => {
    const bytes = postgres
      ? Number(await postgres.sql("SELECT pg_database_size(current_database())"))
      : sizeOf("pillarbox.db") + (sizeOf("pillarbox.db-wal") ?? 0);
    return Math.round(bytes / 2 ** 20);
  };
  await postgres?.sql("VACUUM ANALYZE; CHECKPOINT");

  const before = await diskMegabytes();
  await using server = await beginMigration(site);
  const ending = server.logged("migrated the store");
  let peak = before;
  let ended: { seconds: number } | undefined;
  while (!ended) {
    ended = await Promise.race([ending, Bun.sleep(postgres ? SAMPLE_EVERY_MS : 10)]);
    peak = Math.max(peak, await diskMegabytes());
  }
  return {
    engine,
    seconds: ended.seconds,
    "CPU seconds": cpuMilliseconds([server.pid]) / 1000,
    "peak memory, MB": Math.round(peakMegabytes(server.pid)),
    "disk before, MB": before,
    "at its peak": peak,
    after: await diskMegabytes(),
    load: loadavg()[0].toFixed(1),
  };
}

const { values, positionals } = parseArgs({
  options: { messages: { type: "string", default: "200000" } },
  allowPositionals: true,
});
const rows = [];
for (const engine of positionals.length > 0 ? positionals : ["sqlite", "postgres"]) {
  rows.push(await measure(engine, Number(values.messages)));
}
console.table(rows);
