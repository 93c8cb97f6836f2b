// How directories work together, and what is particular to each kind.

import { expect, spyOn, test } from "bun:test";
import { chmodSync, writeFileSync } from "node:fs";
import { openDirectories } from "../../src/accounts/directories/chain.ts";
import { parseConfig } from "../../src/config/load.ts";
import { parseAddress } from "../../src/message/address.ts";
import { PASSWORD, testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient } from "../support/imap.ts";
import { runPillarbox, spawnServer } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { given, manager, outcomeOf } from "./support.ts";

const REFUSED = "AUTHENTICATIONFAILED";

function table(type: string, settings: string) {
  return `[[directories]]\ntype = "${type}"\n${settings}\n`;
}

const USERS = table("passwd-file", 'path = "users"');

/** A directory that knows carol, and counts its lookups. */
function startService(respond?: () => Response) {
  const state = { requests: 0, status: 200 };
  const service = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    async fetch(request) {
      state.requests++;
      const { user } = await request.json();
      const result = user === "carol@example.org" ? "found" : "unknown";
      return respond?.() ?? Response.json({ result }, { status: state.status });
    },
  });
  const url = service.url.href;
  const toml = table("http", `url = "${url}"`);
  return Object.assign(state, { url, toml, [Symbol.dispose]: () => void service.stop(true) });
}

test("the first directory that has a name owns it", async () => {
  await using server = await startTestServer(USERS + table("passwd-file", 'path = "more"'), {
    users: "alice:{PLAIN}one\ncarol:{PLAIN}one\ndave:\nerin:!",
    more: "carol:{PLAIN}two\ndave:{PLAIN}two\nerin:{PLAIN}two",
  });
  expect(await outcomeOf(server, "alice", "one")).toBe(REFUSED);
  expect(await outcomeOf(server, "carol", "one")).toBe("OK");
  expect(await outcomeOf(server, "carol", "two")).toBe(REFUSED);
  expect(await outcomeOf(server, "dave", "two")).toBe("OK");
  expect(await outcomeOf(server, "erin", "two")).toBe(REFUSED);
});

test("the default realm completes names, both typed and listed", async () => {
  const toml = `domains = ["example.org", "example.com"]\nlogin.default_realm = "example.com"`;
  await using server = await startTestServer(`${toml}\n${USERS}`, { users: "carol:{PLAIN}one" });
  expect(await outcomeOf(server, "carol@example.com", "one")).toBe("OK");
  expect(await outcomeOf(server, "carol@example.org", "one")).toBe(REFUSED);
  expect(await outcomeOf(server, "alice", PASSWORD)).toBe(REFUSED);
});

test("a passwd-file's extra fields count, however the file was saved", async () => {
  const users = [
    "off:{PLAIN}one::::::nologin",
    "near:{PLAIN}one::::::allow_nets=127.0.0.2,::1 nopassword",
    "rule:{PLAIN}one::::::userdb_quota_rule=*:storage=100:messages=7",
    "  size:{PLAIN}one::::::userdb_quota=2G",
    "slip:{PLAIN}one::::::userdb_quota_rule=*:storage=lots",
  ];
  const saved = Buffer.from(`\ufeff${users.join("\r\n")}`, "utf16le");
  await using server = await startTestServer(USERS, { users: saved });
  const quotaOf = async (user: string) => {
    const address = parseAddress(`${user}@example.org`);
    return address && (await server.running.parts.accounts.find(address))?.quota;
  };
  expect(await outcomeOf(server, "off", "one")).toBe(REFUSED);
  expect(await sendMail(server.port("smtp"), { to: "off@example.org" })).toStartWith("250");
  expect(await outcomeOf(server, "near", "one")).toBe(REFUSED);
  expect(await outcomeOf(server, "near", "any", "127.0.0.2")).toBe(REFUSED);
  expect(await outcomeOf(server, "near", "one", "127.0.0.2")).toBe("OK");
  expect(await quotaOf("rule")).toEqual({ bytes: 102_400, messages: 7 });
  expect(await quotaOf("size")).toEqual({ bytes: 2 ** 31, messages: 0 });
  expect(await sendMail(server.port("smtp"), { to: "slip@example.org" })).toStartWith("451");
  const causes = (await server.logged("login failed")).map(({ cause }) => cause);
  expect(causes).toEqual(["disabled", "wrong-network", "wrong-password"]);
});

test("system accounts that are locked, expired or the system's own cannot log in", async () => {
  const hash = Bun.password.hashSync("one", { algorithm: "bcrypt", cost: 4 });
  const shadow = {
    daemon: `${hash}:1::::::`,
    fine: `${hash}:1:0:1:7:::`,
    locked: `!${hash}:1::::::`,
    empty: ":1::::::",
    expired: `${hash}:1:::::2:`,
    inactive: `${hash}:1:0:1:7:1::`,
  };
  const names = Object.keys(shadow);
  await using server = await startTestServer(
    table("system", 'passwd_file = "passwd"\nshadow_file = "shadow"'),
    {
      passwd: names.map((name, at) => `${name}:x:${999 + at}:100:::\n`).join(""),
      shadow: Object.entries(shadow)
        .map((columns) => columns.join(":"))
        .join("\n"),
    },
  );
  for (const name of names) {
    expect(await outcomeOf(server, name, "one"), name).toBe(name === "fine" ? "OK" : REFUSED);
  }
});

test("a program that only checks passwords serves the users of an earlier directory", async () => {
  await using server = await startTestServer("", {
    users: "carol",
    check: `#!/bin/sh\ntr '\\0' ' ' <&3 | grep -q ' one ' && exec "$@"`,
  });
  chmodSync(server.folder.join("check"), 0o755);
  await server.reload(USERS + table("checkpassword", 'command = "./check"\nlookups = false'));
  expect(await outcomeOf(server, "carol", "one")).toBe("OK");
  expect(await outcomeOf(server, "carol", "two")).toBe(REFUSED);
  expect(await outcomeOf(server, "dave", "one")).toBe(REFUSED);

  await server.reload(table("checkpassword", 'command = "./check"'));
  expect(await sendMail(server.port("smtp"), { to: "carol@example.org" })).toStartWith("451");
  expect(JSON.stringify(server.logs)).toContain("set lookups = false");
});

test("a deny list ends silent connections at a reload, and mail still arrives", async () => {
  await using server = await startTestServer("", { denied: "# gone\nAlice\n" });
  const user = "alice@example.org";
  using imap = await ImapClient.logIn(server);
  using other = await ImapClient.logIn(server, "bob");
  using silent = await SmtpClient.open(server.port("submission"), { user });
  using sending = await SmtpClient.open(server.port("submission"), { user });
  await sending.dialog(`C: MAIL FROM:<${user}>\nS: 250`);

  await server.reload(table("deny", 'path = "denied"'));
  expect(await imap.wire.closed()).toStartWith("* BYE The account has changed");
  expect(await silent.wire.closed()).toStartWith("421 4.7.0 The account has changed");
  await sending.dialog("C: RCPT TO:<bob@example.org>\nS: 421 4.7.0");
  await other.ok("NOOP");
  expect(await outcomeOf(server, user, PASSWORD)).toBe(REFUSED);
  expect(await sendMail(server.port("smtp"))).toStartWith("250");
});

test("without a reload, a changed file ends connections at the next review", async () => {
  await using server = await startTestServer(USERS, { users: "carol:{PLAIN}one" });
  using intervals = spyOn(globalThis, "setInterval");
  using client = await ImapClient.connect(server);
  await client.ok("LOGIN carol one");
  const [review] = intervals.mock.calls.findLast(([, ms]) => ms === 60_000) ?? [];
  writeFileSync(server.folder.join("users"), "carol:{PLAIN}two");
  await eventually(async () => (await outcomeOf(server, "carol", "two")) === "OK");
  (review as () => void)();
  expect(await client.wire.closed()).toStartWith("* BYE The account has changed");
});

test("lookups are cached until their time is up or the config is reloaded", async () => {
  using service = startService();
  await using server = await startTestServer(service.toml);
  const send = () => sendMail(server.port("smtp"), { to: "carol@example.org" });
  await send();
  await send();
  expect(service.requests).toBe(1);
  server.advanceClock(31_000);
  await send();
  await server.reload(service.toml);
  await send();
  expect(service.requests).toBe(3);
});

test("mail waits in the queue if the directory goes down after RCPT", async () => {
  using service = startService();
  await using server = await startTestServer(`login.cache_time = "0"\n${service.toml}`);
  using client = await SmtpClient.open(server.port("smtp"));
  await client.dialog("C: MAIL FROM:<>\nS: 250\nC: RCPT TO:<carol@example.org>\nS: 250");
  service.status = 503;
  await client.dialog("C: DATA\nS: 354\nC: Subject: Hello\nC: .\nS: 250");
  await server.logged("deferred");
  expect(await outcomeOf(server, "carol", "one")).toBe("UNAVAILABLE");
  expect(server.logs.some(({ msg }) => msg === "login failed")).toBe(false);
  service.status = 200;
  await eventually(() => {
    server.advanceClock(3_600_000);
    return server.logs.some(({ msg }) => msg === "delivered");
  });
});

test("the HTTP directory follows no redirect and takes no proxy from the environment", async () => {
  using elsewhere = startService();
  using service = startService(() => Response.redirect(elsewhere.url, 307));
  using folder = scratchFolder();
  writeFileSync(folder.join("config.toml"), testConfig(service.toml));
  const env = { http_proxy: elsewhere.url, HTTP_PROXY: elsewhere.url, no_proxy: "", NO_PROXY: "" };
  await using server = await spawnServer(folder.join("config.toml"), { env });
  expect(await outcomeOf(server, "carol", "one")).toBe("UNAVAILABLE");
  expect([service.requests, elsewhere.requests]).toEqual([1, 0]);
});

const sql = (connect: string, query = "%u") =>
  table("mysql", `connect = "${connect}"\npassword_query = "SELECT ${query}"`);

test.each([
  [USERS, /^users:2: the password is damaged.*\nusers:3: carol@example.org is on an earlier line/],
  [table("deny", 'path = "absent"'), /config.toml:\d+: directories: cannot read .*absent/],
  [table("nis", ""), /type: expected one of "passwd-file"/],
  [table("http", 'url = "http://192.0.2.1/"'), /url: expected an https/],
  [table("checkpassword", 'command = "./absent"'), /cannot run .\/absent/],
  [table("ldap", 'url = "ldap://127.0.0.1"\nbase = "o=x"\nfilter = "(a=%u"'), /expected a filter/],
  [sql("host=127.0.0.1 password=two secret"), /name=value words of host/],
  [sql("host=127.0.0.1", "%u, '%w'"), /a variable other than %u/],
  [sql("host=127.0.0.1", "1"), /expected %u or %n in password_query/],
  [
    'listen.imap = { address = "127.0.0.1:0", client_certificate.ca_file = "users" }',
    /does not hold a cert/,
  ],
])("config check names the fault %#", async (toml, expected) => {
  using folder = scratchFolder();
  writeFileSync(folder.join("users"), "carol:{PLAIN}one\ndave:{WHAT}secret\ncarol:{PLAIN}two");
  writeFileSync(folder.join("config.toml"), testConfig(toml));
  const { code, stderr } = await runPillarbox(["config", "check"], { cwd: folder.path });
  expect(stderr).toMatch(expected);
  expect(stderr).not.toContain("secret");
  expect(code).toBe(78);
});

test("a directory that matches loosely lends no password to an earlier directory's user", async () => {
  const answer = { result: "found", user: "carol", password: "{PLAIN}two" };
  using service = startService(() => Response.json(answer));
  await using server = await startTestServer("", { users: "carol:{PLAIN}one" });
  await manager(server).add("erin@example.org", "store", given("one"));
  await server.reload(USERS + service.toml);
  expect(await outcomeOf(server, "cärol", "two")).toBe(REFUSED);
  expect(await outcomeOf(server, "carol", "one")).toBe("OK");
  answer.user = "dave";
  expect(await outcomeOf(server, "däve", "two")).toBe("OK");
  for (const user of ["alice", "erin"]) {
    answer.user = user;
    expect(await outcomeOf(server, `${user}é`, "two"), user).toBe(REFUSED);
  }
});

test("a directory with 500 questions waiting is asked no more", async () => {
  using folder = scratchFolder();
  writeFileSync(folder.join("users"), "carol:{PLAIN}one");
  await using directories = openDirectories(
    parseConfig(testConfig(USERS), folder.join("config.toml")),
  );
  await directories.users.ready();
  const questions = Array.from({ length: 501 }, () => directories.find("carol@example.org"));
  const refusals = (await Promise.allSettled(questions)).filter(
    ({ status }) => status === "rejected",
  );
  expect(refusals).toMatchObject([{ reason: { message: expect.stringContaining("too busy") } }]);
});

test("where passwords are plain by default, no hash or mark of a lock passes for one", async () => {
  const hash = Bun.password.hashSync("one", { algorithm: "bcrypt", cost: 4 });
  const stored = { hashed: hash, locked: `!${hash}`, star: "*", bangs: "!!", plain: "!one" };
  const users = Object.entries(stored).map((columns) => columns.join(":"));
  await using server = await startTestServer(`${USERS}default_scheme = "PLAIN"`, {
    users: users.join("\n"),
  });
  for (const [name, text] of Object.entries(stored)) {
    expect(await outcomeOf(server, name, text), name).toBe(name === "plain" ? "OK" : REFUSED);
  }
  expect(await outcomeOf(server, "hashed", "one")).toBe("OK");
});

test("the fields that a program sets at a login count", async () => {
  await using server = await startTestServer("", {
    users: "near\noff",
    check: `#!/bin/sh
      export allow_nets=127.0.0.2 userdb_nologin=y EXTRA=allow_nets
      [ "$AUTH_USER" = off@example.org ] && EXTRA=userdb_nologin
      exec "$@"`,
  });
  chmodSync(server.folder.join("check"), 0o755);
  await server.reload(USERS + table("checkpassword", 'command = "./check"\nlookups = false'));
  expect(await outcomeOf(server, "near", "one", "127.0.0.2")).toBe("OK");
  expect(await outcomeOf(server, "near", "one")).toBe(REFUSED);
  expect(await outcomeOf(server, "off", "one")).toBe(REFUSED);
});
