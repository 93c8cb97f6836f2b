// Migrating format 1 on SQLite. test/fixtures has what must hold afterwards, and test/interop has PostgreSQL.
import { expect, test } from "bun:test";
import {
  chmodSync,
  closeSync,
  openSync,
  readFileSync,
  rmSync,
  writeFileSync,
  writeSync,
} from "node:fs";
import { FORMAT_VERSION } from "../../src/store/format.ts";
import { lockAsServer, lockDataFolder, tryLockFile } from "../../src/store/server-lock.ts";
import { Store } from "../../src/store/store.ts";
import { ALICE, BOB, letter } from "../fixtures/mail.ts";
import { PILLARBOX, runPillarbox } from "../support/process.ts";
import { beginMigration, type Format1, killMigration, openFormat1 } from "./format-1.ts";

function attempt(site: Format1, line: string) {
  return runPillarbox([...line.split(" "), "-c", site.configPath], { input: "a new password" });
}

async function openMigrated(site: Format1) {
  await site.run("queue list");
  const store = await Store.open(site.join("data"), Date.now);
  return Object.assign(store, { [Symbol.asyncDispose]: () => store.close() });
}

test("the server migrates at start, and says so", async () => {
  using site = await openFormat1();
  await using server = await beginMigration(site);
  expect(await server.logged("migrating the store")).toMatchObject({ from: 1, to: FORMAT_VERSION });
  expect(await server.logged("migrated the store")).toMatchObject({ format: FORMAT_VERSION });
  await server.logged("ready");
});

test("of commands that start together one migrates, and only standard error says so", async () => {
  using site = await openFormat1();
  await site.addMail(1000);
  const results = await Promise.all([1, 2, 3].map(() => attempt(site, "ban list --json")));
  for (const { code, stdout } of results) {
    expect([code, JSON.parse(stdout).reason]).toEqual([0, "guessing"]);
  }
  const migrated = results.filter(({ stderr }) =>
    stderr.includes("Migrating the store from format 1"),
  );
  expect(migrated).toHaveLength(1);
});

test("a command waits for another process's migration, and takes over if that one dies", async () => {
  using site = await openFormat1();
  using other = new DisposableStack();
  writeFileSync(site.join("data/server.migration"), "");
  other.use(tryLockFile(site.join("data/server.migration"), 0));
  other.defer(await lockDataFolder(site.join("data")));
  const command = [...PILLARBOX, "ban", "list", "-c", site.configPath];
  const child = Bun.spawn(command, { stderr: "pipe", timeout: 50_000 });
  const { value } = await child.stderr.getReader().read();
  expect(Buffer.from(value).toString()).toStartWith("Waiting for another process");
  other.dispose();
  expect([await child.exited, await site.format()]).toEqual([0, FORMAT_VERSION]);
});

test("beside a server of the earlier release, the store is refused, but sendmail and backup work", async () => {
  using site = await openFormat1();
  const before = await site.digest();
  using running = new DisposableStack();
  running.defer(await lockAsServer(site.join("data")));
  const stderr = expect.stringContaining("a server of an earlier release is using");
  const lines = ["serve", "queue list", "verify"];
  for (const result of await Promise.all(lines.map((line) => attempt(site, line)))) {
    expect(result).toMatchObject({ code: 69, stderr });
  }
  await site.run(`sendmail -f ${ALICE} ${BOB}`, letter("meanwhile"));
  await site.run("backup copy");
  expect(JSON.parse(readFileSync(site.join("copy/backup.json"), "utf8")).format).toBe(1);
  expect(await site.digest()).toEqual(before);
});

const CHANGES_TO_BOTH = [`user remove ${BOB}`, `user passwd ${ALICE} --revoke`];

// Root asks another process where the folder is someone else's.
const OWNERS = process.getuid() === 0 ? ["the caller", "another user"] : ["the caller"];

test.each(OWNERS)(
  "a change to config and store is whole or none, in a folder of %s",
  async (owner) => {
    using site = await openFormat1();
    const state = async () => [readFileSync(site.configPath, "utf8"), await site.digest()];
    const before = await state();
    using running = new DisposableStack();
    running.defer(await lockDataFolder(site.join("data")));
    const giveAway = () => {
      if (owner === "the caller") return;
      chmodSync(site.path, 0o755);
      expect(Bun.spawnSync(["chown", "-R", "65534:65534", site.join("data")]).success).toBe(true);
    };
    giveAway();
    const stderr = expect.stringMatching(/nothing was changed.*restart it with this release/);
    for (const line of CHANGES_TO_BOTH) {
      expect(await attempt(site, line)).toMatchObject({ code: 69, stdout: "", stderr });
    }
    expect(await state()).toEqual(before);

    running.dispose();
    for (const line of CHANGES_TO_BOTH)
      expect(await attempt(site, line)).toMatchObject({ code: 0 });
    expect(await site.format()).toBe(FORMAT_VERSION);
    expect(readFileSync(site.configPath, "utf8")).not.toContain(BOB);
    expect(before[1].app_passwords.rows).toBeGreaterThan(0);
    expect(await site.query("SELECT id FROM app_passwords")).toEqual([]);
  },
);

test("commands that can do without the store do not migrate it, and a dry run refuses", async () => {
  using site = await openFormat1();
  const before = await site.digest();
  const lines = [
    "dns",
    "dkim show",
    "config set smtp.max_message_size 20MB",
    "user add new@example.org",
    `user edit ${BOB} --disable`,
    `user passwd ${ALICE}`,
    "user list",
  ];
  for (const line of lines) expect([line, (await attempt(site, line)).code]).toEqual([line, 0]);
  const stderr = expect.stringContaining("is left as it is");
  expect(await attempt(site, `user undelete ${ALICE} --dry-run`)).toMatchObject({
    code: 69,
    stderr,
  });
  expect(await site.digest()).toEqual(before);
});

test("a store that has not been migrated does not open", async () => {
  using site = await openFormat1();
  await expect(Store.open(site.join("data"), Date.now)).rejects.toThrow(
    "format 1, from an earlier",
  );
});

test("a step that fails leaves the store as it was", async () => {
  using site = await openFormat1();
  await site.query("CREATE TABLE key_values (in_the_way TEXT)");
  const before = await site.digest();
  const stderr = expect.stringMatching(/cannot migrate.*key_values.*the store is unchanged/);
  expect(await attempt(site, "serve")).toMatchObject({ code: 69, stderr });
  expect(await site.digest()).toEqual(before);
});

test("verify leaves a damaged database unmigrated", async () => {
  using site = await openFormat1();
  const [[page, size]] = await site.query(
    "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = 'traffic'",
  );
  const file = openSync(site.join("data/pillarbox.db"), "r+");
  writeSync(file, Buffer.alloc(size), 0, size, (page - 1) * size);
  closeSync(file);
  const stderr = expect.stringContaining("it was not migrated");
  expect(await attempt(site, "verify")).toMatchObject({ code: 1, stderr });
  expect(await site.format()).toBe(1);
});

test("a backup of format 1 is restored without being changed", async () => {
  using site = await openFormat1();
  const manifest = readFileSync(site.join("backup/backup.json"));
  rmSync(site.join("data"), { recursive: true });
  await site.run("restore backup");
  expect(await site.format()).toBe(FORMAT_VERSION);
  expect(readFileSync(site.join("backup/backup.json"))).toEqual(manifest);
});

test("SIGTERM ends a migration at once, and SIGKILL at any moment loses nothing", async () => {
  using site = await openFormat1();
  await site.addMail(3000);
  await using server = await beginMigration(site);
  expect(await server.stop("SIGTERM")).toBe(0);
  expect(await site.format()).toBe(1);
  expect(await killMigration(site)).toBeGreaterThan(0);
});

test("someone who had an app password but no mail yet gets an account with its folders", async () => {
  using site = await openFormat1();
  await site.query("INSERT INTO app_passwords VALUES (7, 'new@example.org', 'phone', 'd', 's', 1)");
  await site.query("INSERT INTO app_passwords VALUES (9, 'new@example.org', 'lost', 'd', 's', 1)");
  await site.query("DELETE FROM app_passwords WHERE id = 9");
  await using store = await openMigrated(site);
  const account = "new@example.org";
  await store.write("addAppPassword", { account, device: "tablet", digest: "d", scram: "s" });
  expect(await store.read("listAppPasswords", account)).toMatchObject([
    { id: 7, device: "phone" },
    { id: 10, device: "tablet" },
  ]);
  const mailboxes = await store.read("listMailboxes", await store.read("findAccountId", account));
  const names = ["Archive", "Drafts", "INBOX", "Junk", "Sent", "Trash"];
  expect(mailboxes.map(({ name }) => name).sort()).toEqual(names);
});

test("sending counts and what sync knows stay with their account", async () => {
  using site = await openFormat1();
  const [[hour, sent]] = await site.query(
    `SELECT MAX(hour), SUM(recipients) FROM sent_counts WHERE account = '${ALICE}'`,
  );
  const [[claimName, claim], [directionName, direction]] = await site.query(
    "SELECT name, value FROM kept_values WHERE kind IN ('sync-claim', 'sync-direction') ORDER BY kind",
  );
  await using store = await openMigrated(site);
  expect(await store.read("readSentCount", { account: ALICE, now: hour * 3_600_000 })).toBe(sent);
  const read = (kind: string, key: string) => store.read("readValue", { kind, key, owner: BOB });
  expect(await read("sync-claim", claimName.replace(` ${BOB}`, ""))).toBe(claim);
  expect(await read("sync-direction", directionName.replace(/^\d+ /, ""))).toBe(direction);
  const unowned = "SELECT kind FROM key_values WHERE kind LIKE 'sync-%' AND account_id IS NULL";
  expect(await site.query(unowned)).toEqual([]);
});

test("queued mail gets its user from the login, or from the field of a script's redirect", async () => {
  using site = await openFormat1();
  const field = `X-Sieve-Redirected-From: ${Buffer.from("jörg@example.org").toString("latin1")}\r\n`;
  const client = { ip: "192.0.2.1", helo: "h", protocol: "ESMTP" };
  const cases = [
    [{ vouched: true, trace: "", client: { ...client, user: ALICE } }, ALICE],
    [{ vouched: false, trace: `${field}Received: x\r\n` }, "jörg@example.org"],
    [{ vouched: false, trace: field, client }, undefined],
    [{ vouched: true, trace: `Received: x\r\n${field}` }, undefined],
  ] as const;
  for (const [id, [details]] of cases.entries()) {
    await site.query(
      `INSERT INTO queue_messages VALUES ('z${id}', 1, 0, '${JSON.stringify(details)}')`,
    );
  }
  await using store = await openMigrated(site);
  for (const [id, [{ vouched, ...rest }, account]] of cases.entries()) {
    const { message } = await store.read("readQueued", `z${id}`);
    expect(message).toEqual({ ...rest, id: `z${id}`, internal: vouched, account });
  }
});
