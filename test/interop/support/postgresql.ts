// Debian's PostgreSQL, run from a scratch folder on loopback.
import { readdirSync, writeFileSync } from "node:fs";
import { startDaemon } from "./daemon.ts";
import { freePorts, run, serverFolder } from "./programs.ts";

const AS_POSTGRES = ["setpriv", "--reuid=postgres", "--regid=postgres", "--init-groups"];

/** For `await using`. `setup` is SQL to run first; `settings` are such as `fsync=on`. */
export async function startPostgresql(setup = "", settings: string[] = []) {
  await using stack = new AsyncDisposableStack();
  const folder = stack.use(serverFolder());
  const { port } = freePorts("port");
  const version = Math.max(...readdirSync("/usr/lib/postgresql").map(Number));
  const program = (name: string) => `/usr/lib/postgresql/${version}/bin/${name}`;
  const [user, password, database] = ["mail", "sql-secret", "postgres"];
  const url = `postgres://${user}:${password}@127.0.0.1:${port}/${database}`;
  const sql = (input: string) =>
    run([program("psql"), "-XqAt", "-v", "ON_ERROR_STOP=1", `${url}?client_encoding=UTF8`], {
      input: Buffer.from(input).toString("latin1"),
    });

  writeFileSync(folder.join("password"), password);
  await run(["chown", "-R", "postgres", folder.path]);
  await run([
    ...[...AS_POSTGRES, program("initdb"), "-D", folder.join("data"), "-U", user, "--no-sync"],
    ...["-A", "scram-sha-256", "--pwfile", folder.join("password"), "-E", "UTF8", "--locale=C"],
  ]);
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
    [Symbol.asyncDispose]: () => running.disposeAsync(),
  };
}
