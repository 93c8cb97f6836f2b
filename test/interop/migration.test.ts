// Migrating format 1 on PostgreSQL, on a full disk and under systemd.
import { expect, test } from "bun:test";
import { FORMAT_VERSION } from "../../src/store/format.ts";
import { Store } from "../../src/store/store.ts";
import { checkCommands, checkMailboxes, checkServer, serveFixture } from "../fixtures/checks.ts";
import { beginMigration, killMigration, openFormat1 } from "../store/format-1.ts";
import { postgresSchema } from "../store/schemas.ts";
import { PILLARBOX, runPillarbox } from "../support/process.ts";
import { startPostgresql } from "./support/postgresql.ts";
import { run } from "./support/programs.ts";

const NOW = "CAST(extract(epoch FROM now()) * 1000 AS BIGINT)";

test("a store that the first release wrote to PostgreSQL opens whole, with the schema of a new one", async () => {
  await using postgres = await startPostgresql();
  using site = await openFormat1(postgres);
  // They start together, so one migrates and the others wait.
  await checkCommands(site);
  await checkServer(site);

  const fresh = `${postgres.url}?schema=fresh`;
  await (await Store.open(site.join("fresh"), Date.now, fresh)).close();
  const schema = await postgresSchema(fresh);
  expect(schema.length).toBeGreaterThan(200);
  expect(await postgresSchema(`${postgres.url}?schema=pillarbox`)).toEqual(schema);
});

test("it is not migrated while a node is alive", async () => {
  await using postgres = await startPostgresql();
  using site = await openFormat1(postgres);
  await site.query(`INSERT INTO nodes VALUES ('old-node', ${NOW}, 0)`);
  const before = await site.digest();
  for (const line of ["serve", "queue list", "store move --to sqlite"]) {
    const { code, stderr } = await runPillarbox([...line.split(" "), "-c", site.configPath]);
    expect([code, stderr], line).toEqual([69, expect.stringMatching(/old-node; stop every node/)]);
  }
  expect(await site.digest()).toEqual(before);

  await site.query(`UPDATE nodes SET seen_at = ${NOW} - 31000`);
  await site.run("store move --to sqlite");
  site.connect({ store: { url: undefined } });
  await using server = await serveFixture(site);
  await checkMailboxes(server);
});

test("SIGKILL at any moment loses nothing on PostgreSQL", async () => {
  await using postgres = await startPostgresql();
  using site = await openFormat1(postgres);
  await site.addMail(5000);
  expect(await killMigration(site)).toBeGreaterThan(1);
}, 300_000);

test("without the space for it nothing is begun, and with the space that it asks for it succeeds", async () => {
  using site = await openFormat1();
  await site.addMail(20_000);
  const script = `cd "$0" && mv data plain && mkdir data
    mount -t tmpfs -o size=500m tmpfs data && cp -a plain/. data
    leave() { mount -o remount,size=$(($(df -k --output=used data | tail -1) + $1 * 1024))k data; }
    leave 2 && "$@" serve 2>refusal; echo $?
    cat refusal && cmp plain/pillarbox.db data/pillarbox.db && echo unchanged
    leave $(($(sed 's/.*needs \\([0-9]*\\) MB.*/\\1/' refusal) + 1)) && "$@" verify`;
  const printed = await run(
    ["unshare", "--mount", "sh", "-c", `${script}; true`, site.path, ...PILLARBOX],
    {
      timeout: 120_000,
    },
  );
  expect(printed).toMatch(/^69\n.*needs \d+ MB free in .*, which has 2 MB.*\nunchanged\nNo damage/);
}, 180_000);

test("systemd is asked for more time before the migration begins", async () => {
  using site = await openFormat1();
  const listen = `import socket, sys
notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
notices.bind(sys.argv[1])
sys.stdout.write("bound"); sys.stdout.flush()
while (notice := notices.recv(1000)) != b"READY=1": print(notice.decode())`;
  const systemd = Bun.spawn(["/usr/bin/python3", "-c", listen, site.join("notify")], {
    timeout: 50_000,
  });
  const reader = systemd.stdout.getReader();
  await reader.read();
  reader.releaseLock();
  await using _server = await beginMigration(site, { NOTIFY_SOCKET: site.join("notify") });
  const notices = Buffer.concat(await Array.fromAsync(systemd.stdout)).toString();
  expect(notices).toStartWith("EXTEND_TIMEOUT_USEC=1800000000\nSTATUS=migrating the store\n");
  expect([await systemd.exited, await site.format()]).toEqual([0, FORMAT_VERSION]);
});
