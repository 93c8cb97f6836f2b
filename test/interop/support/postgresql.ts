// Debian's PostgreSQL, run from a scratch folder on loopback.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { eventually } from "../../support/wait.ts";
import { startDaemon } from "./daemon.ts";
import { freePorts, run, serverFolder } from "./programs.ts";

const AS_POSTGRES = ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"];

const [user, password, database] = ["mail", "sql-secret", "postgres"];

function program(name: string) {
  const version = Math.max(...readdirSync("/usr/lib/postgresql").map(Number));
  return `/usr/lib/postgresql/${version}/bin/${name}`;
}

/** `prepare` gives the command that fills the folder `data`. */
async function startFrom(
  prepare: (data: string, passwordFile: string) => string[],
  setup: string,
  settings: string[],
) {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const { port } = freePorts("port");
  const url = `postgres://${user}:${password}@127.0.0.1:${port}/${database}`;
  const sql = (input: string) =>
    run([program("psql"), "-XqAt", "-v", "ON_ERROR_STOP=1", `${url}?client_encoding=UTF8`], {
      input: Buffer.from(input).toString("latin1"),
    });

  writeFileSync(folder.join("password"), password);
  await run(["chown", "-R", "postgres", folder.path]);
  await run([...AS_POSTGRES, ...prepare(folder.join("data"), folder.join("password"))]);
  const options = ["listen_addresses=127.0.0.1", "fsync=off", ...settings];
  const daemon = await startDaemon({
    command: [
      ...[...AS_POSTGRES, program("postgres"), "-D", folder.join("data"), "-k", folder.path],
      ...["-p", String(port), ...options.flatMap((option) => ["-c", option])],
    ],
    logPath: folder.join("log"),
    probe: () => sql("SELECT 1"),
    // SIGTERM would wait for the clients to leave.
    signal: "SIGINT",
  });
  stack.use(daemon);
  await sql(setup);

  const running = stack.move();
  return {
    ...daemon,
    ...{ port, user, password, database, url, sql, socketFolder: folder.path },
    log: () => readFileSync(folder.join("log"), "utf8"),
    /** The whole database as a script for `sql`, without the lines that only a recent psql knows. */
    async dump() {
      const script = await run([program("pg_dump"), "--no-owner", "--no-privileges", url]);
      return script.replace(/^\\(?:un)?restrict .*\n/gm, "");
    },
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}

/** For `await using`. `setup` is SQL to run first; `settings` are such as `fsync=on`. */
export function startPostgresql(setup = "", settings: string[] = []) {
  const initialize = (data: string, passwordFile: string) => [
    ...[program("initdb"), "-D", data, "-U", user, "--no-sync"],
    ...["-A", "scram-sha-256", "--pwfile", passwordFile, "-E", "UTF8", "--locale=C"],
  ];
  return startFrom(initialize, setup, settings);
}

/** A copy of `primary`, which from then on commits nothing that this does not have. */
export async function startStandby(
  primary: Awaited<ReturnType<typeof startPostgresql>>,
  settings: string[] = [],
) {
  const copy = (data: string) => [
    ...[program("pg_basebackup"), "-D", data, "-d", primary.url],
    ...["--write-recovery-conf", "--checkpoint=fast", "--no-sync"],
  ];
  await using stack = new AsyncDisposableStack();
  const standby = stack.use(await startFrom(copy, "", settings));
  await primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()");
  const state = "SELECT sync_state FROM pg_stat_replication";
  await eventually(async () => (await primary.sql(state)).trim() === "sync");
  stack.move();
  return standby;
}
