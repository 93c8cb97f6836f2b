import { expect, test } from "bun:test";
import { readdirSync, statSync } from "node:fs";
import { parseConfig } from "../../src/config/load.ts";
import { PASSWORD, testConfig } from "../support/config.ts";
import { onPostgres } from "../support/engine.ts";
import { ImapClient } from "../support/imap.ts";
import { add, readTree } from "../support/mail-tree.ts";
import { waitForMail } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";
import { ALICE, startLine, startPair, syncTable, WITH_SIEVE } from "./support.ts";

const MASTER = '[login]\nmaster_users = ["bob@example.org"]\n';

async function health(server: TestServer) {
  const response = await fetch(`http://127.0.0.1:${server.port("http")}/health`);
  expect(response.status).toBe(200);
  return (await response.json()).checks.sync;
}

function logins({ logs }: TestServer) {
  return logs.filter(({ msg }) => msg === "logged in").length;
}

test("a master login syncs every user, and /health shows the lag", async () => {
  await using pair = await startPair(MASTER);
  const { here, there, line } = pair;
  expect(await health(here)).toBeUndefined();
  await add(pair.local, "INBOX", "a");
  using bob = await ImapClient.logIn(there, "bob@example.org");
  await add(bob, "INBOX", "b");
  await here.reload(`[[sync]]\nurl = "${line.url}"\ndirection = "both"\ninterval = "100ms"
    master_user = "bob@example.org"\nmaster_password = "${PASSWORD}"`);
  await waitForMail(there);
  await waitForMail(here, 1, { user: "bob@example.org" });
  expect((await there.logged("master login"))[0]).toMatchObject({
    user: ALICE,
    master: "bob@example.org",
  });

  line.toServer = () => undefined;
  await here.logged("sync failed", 2);
  here.advanceClock(3_600_000);
  expect((await health(here)).lag_seconds).toBeGreaterThanOrEqual(3600);
  expect((await health(here)).warning).toStartWith("failing");
  line.mend();
  await eventually(async () => (await health(here)).warning === undefined);
  expect((await health(here)).lag_seconds).toBeLessThan(3600);
  expect(JSON.stringify([here.logs, there.logs])).not.toContain(PASSWORD);
});

test("only a master may act as another, and only in IMAP and ManageSieve", async () => {
  const listen = `${WITH_SIEVE}pop3 = "127.0.0.1:0"\n`;
  await using server = await startTestServer(listen + MASTER);
  async function answer(listener: string, command: string, pattern: RegExp, login: string[]) {
    using wire = await Wire.connect(server.port(listener));
    let line = await wire.line();
    while (listener === "managesieve" && !line.startsWith("OK")) line = await wire.line();
    wire.write(`${command.replace("#", btoa(login.join("\0")))}\r\n`);
    do line = await wire.line();
    while (line.startsWith("250"));
    expect(line).toMatch(pattern);
  }
  const asAlice = [ALICE, "bob@example.org", PASSWORD];
  const imap = "a AUTHENTICATE PLAIN #";
  await answer("imap", imap, /^a OK/, asAlice);
  await answer("managesieve", 'AUTHENTICATE "PLAIN" "#"', /^OK/, asAlice);
  await answer("pop3", "AUTH PLAIN #", /^-ERR/, asAlice);
  await answer("submission", "EHLO a.example\r\nAUTH PLAIN #", /^535/, asAlice);
  await answer("imap", imap, /^a NO/, [ALICE, "bob@example.org", "wrong"]);
  await answer("imap", imap, /^a NO/, ["bob@example.org", ALICE, PASSWORD]);
  await answer("imap", imap, /^a NO/, ["nobody@example.org", "bob@example.org", PASSWORD]);
  await server.reload(listen);
  await answer("imap", imap, /^a NO/, asAlice);
});

test("a master's connections end when it is one no more", async () => {
  await using server = await startTestServer(MASTER);
  using client = await ImapClient.connect(server);
  await client.ok(`AUTHENTICATE PLAIN ${btoa([ALICE, "bob@example.org", PASSWORD].join("\0"))}`);
  await server.reload("");
  expect(await client.response()).toStartWith("* BYE");
});

test.skipIf(onPostgres)("an idle pair writes nothing", async () => {
  await using pair = await startPair();
  const { here, there } = pair;
  const stamps = () =>
    [here, there].flatMap(({ folder }) =>
      readdirSync(folder.join("data"))
        .filter((name) => /^pillarbox\.db(-wal)?$/.test(name))
        .map((name) => statSync(folder.join(`data/${name}`)).mtimeMs),
    );
  const sieve_port = there.port("managesieve");
  await add(pair.local, "INBOX", "a");
  await pair.sync("both", { sieve_port });
  await here.reload(syncTable(pair.line.url, `sieve_port = ${sieve_port}`));
  // The search index is written a little after the mail.
  await eventually(async () => {
    const [before, count] = [stamps(), logins(there)];
    await there.logged("logged in", count + 8);
    return Bun.deepEquals(stamps(), before);
  });
});

test("of two servers that sync with each other, one stands by until the other stops", async () => {
  await using pair = await startPair();
  const { here, there } = pair;
  using back = await startLine(() => here.port("imap"));
  await add(pair.local, "INBOX", "a");
  await add(pair.remote, "INBOX", "b");
  await Promise.all([here.reload(syncTable(pair.line.url)), there.reload(syncTable(back.url))]);
  await Promise.all([waitForMail(here, 2), waitForMail(there, 2)]);
  await there.logged("logged in", logins(there) + 4);
  const warnings = [(await health(here)).warning, (await health(there)).warning];
  expect(warnings.filter(Boolean)).toEqual([expect.stringContaining("stands by")]);

  await (warnings[0] ? there : here).reload("");
  await add(pair.local, "INBOX", "c");
  await waitForMail(there, 3);
  expect((await readTree(pair.local)).INBOX).toEqual(["a", "b", "c"]);
  expect((await readTree(pair.remote)).INBOX).toEqual(["a", "b", "c"]);
});

test("no password goes to a server that is not verified, nor to this one itself", async () => {
  await using pair = await startPair();
  const before = logins(pair.there);
  await expect(pair.sync("pull", { tls: "verify" })).rejects.toThrow("is not trusted");
  pair.line.toServer = (text) => text.replace("STARTTLS", "NONSENSE");
  await expect(pair.sync("pull", { tls: "encrypt" })).rejects.toThrow("offers no STARTTLS");
  expect(logins(pair.there)).toBe(before);
  const imaps = `imaps://127.0.0.1:${pair.there.port("imaps")}`;
  expect((await pair.sync("pull", { url: imaps, tls: "encrypt" })).problems).toEqual([]);
  const self = `imap://127.0.0.1:${pair.here.port("imap")}`;
  await expect(pair.sync("both", { url: self })).rejects.toThrow("this server itself");
});

test("the command reads the password from its input, and says what it did", async () => {
  await using pair = await startPair();
  await add(pair.remote, "INBOX", "a");
  const run = (input: string, ...words: string[]) =>
    runPillarbox(["sync", ALICE, "-c", pair.here.configPath, ...words], { input });
  const { url } = pair.line;
  expect(await run("wrong", url)).toMatchObject({ code: 77 });
  expect((await run(PASSWORD, url)).stdout).toStartWith("Here: 1 message added. On 127");
  const { stdout } = await run(PASSWORD, url, "--json");
  expect(JSON.parse(stdout)).toMatchObject({ user: ALICE, local: { added: 0 }, problems: [] });
  const refused = await run("", "imap://alice:secret@127.0.0.1");
  expect([refused.code, refused.stderr.includes("secret")]).toEqual([64, false]);
});

test.each([
  ["", "expected master_user and master_password, or users"],
  ['master_user = "m"', "together"],
  ['users."alice@example.org".login = "a"', "expected a password"],
])("a table without a login is refused: %s", (extra, reason) => {
  const toml = `[[sync]]\nurl = "imap://127.0.0.1:9"\ndirection = "both"\n${extra}`;
  expect(() => parseConfig(testConfig(toml), "config.toml")).toThrow(reason);
});

test("after a refused login the pause doubles", async () => {
  await using pair = await startPair();
  const times: number[] = [];
  pair.line.toServer = (text) => {
    if (text.includes("AUTHENTICATE")) times.push(performance.now());
    return text;
  };
  await pair.here.reload(syncTable(pair.line.url).replace(PASSWORD, "wrong"));
  await eventually(() => times.length >= 4);
  // One, three and seven intervals. A slow machine only makes them longer.
  expect(times[3] - times[2]).toBeGreaterThanOrEqual(700);
});
