import { expect, test } from "bun:test";
import { ImapClient } from "../support/imap.ts";
import { LOGIN_LISTENERS, PROTOCOLS, tryLogin } from "../support/logins.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { SmtpClient } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

const ALICE = "alice@example.org";
const BOB = "bob@example.org";
const TWO = `${LOGIN_LISTENERS}limits.user_connections = 2\n`;
const REFUSALS = {
  imap: "a NO [LIMIT] Too many",
  pop3: "-ERR [IN-USE] Too many",
  managesieve: 'NO (TRYLATER) "Too many',
  submission: "421 4.7.0 Too many",
};

function untilOpen(server: TestServer, listener: string, count: number) {
  const find = () => server.running.listening().find(({ name }) => name === listener);
  return eventually(() => find()?.clientCount === count, `${count} connections`);
}

test.each(PROTOCOLS)("%s: one login too many is put off, and is no failure", async (protocol) => {
  await using server = await startTestServer(TWO);
  using one = await tryLogin(server, protocol, BOB);
  using two = await tryLogin(server, protocol, "BOB");
  expect([one.isIn, two.isIn]).toEqual([true, true]);
  for (let count = 0; count < 12; count++) {
    using extra = await tryLogin(server, protocol, BOB);
    expect(extra.reply).toStartWith(REFUSALS[protocol]);
    await extra.wire.closed();
  }
  using alice = await tryLogin(server, protocol, ALICE);
  expect(alice.isIn).toBe(true);
  expect(server.logs.filter(({ msg }) => msg === "login failed")).toEqual([]);
  expect(await server.logged("too many connections")).toMatchObject([
    { user: BOB, limit: "user_connections" },
  ]);
});

test.each(PROTOCOLS)("%s: each way to end a connection frees its place", async (protocol) => {
  await using server = await startTestServer(`${LOGIN_LISTENERS}limits.user_connections = 1`);
  const goodbye = { imap: "a LOGOUT", managesieve: "LOGOUT" }[protocol] ?? "QUIT";
  const endings = [
    (wire) => wire.write(`${goodbye}\r\n`),
    (wire) => wire.socket.end(),
    (wire) => wire.socket.resetAndDestroy(),
    (wire) => wire.write("x".repeat(1_200_000)),
    async () => {
      await server.reload(`${LOGIN_LISTENERS}users."${BOB}".disabled = true`);
      await untilOpen(server, protocol, 0);
      await server.reload(`${LOGIN_LISTENERS}limits.user_connections = 1`);
    },
    (wire) => wire.socket.end(),
  ];
  for (const end of endings) {
    using client = await tryLogin(server, protocol, BOB);
    expect(client.isIn, client.reply).toBe(true);
    await end(client.wire);
    await untilOpen(server, protocol, 0);
  }
});

test("a user gets half of a small listener, whatever refused clients do", async () => {
  await using server = await startTestServer(
    'listen.imap = { address = "127.0.0.1:0", max_connections = 4 }',
  );
  using held = new DisposableStack();
  const results: boolean[] = [];
  for (let count = 0; count < 8; count++) {
    const client = held.use(await tryLogin(server, "imap", BOB, { staysOpen: true }));
    results.push(client.isIn);
  }
  expect(results.filter(Boolean)).toHaveLength(2);
  using alice = await ImapClient.logIn(server);
  await alice.ok("NOOP");
});

test("by default a user has 100, and with 0 any number", async () => {
  await using server = await startTestServer();
  using held = new DisposableStack();
  const isIn = async () => held.use(await tryLogin(server, "imap", BOB)).isIn;
  for (let count = 0; count < 100; count++) expect(await isIn()).toBe(true);
  expect(await isIn()).toBe(false);
  await server.reload("limits.user_connections = 0");
  expect(await isIn()).toBe(true);
});

test("a ManageSieve connection that changes its user counts once", async () => {
  await using server = await startTestServer(`${LOGIN_LISTENERS}limits.user_connections = 1`);
  using client = await tryLogin(server, "managesieve", BOB);
  for (const user of [BOB, ALICE]) {
    client.wire.write("UNAUTHENTICATE\r\n");
    await client.wire.line();
    expect(await client.logIn(user)).toStartWith("OK");
  }
  using bob = await tryLogin(server, "managesieve", BOB);
  using alice = await tryLogin(server, "managesieve", ALICE);
  expect([bob.isIn, alice.isIn]).toEqual([true, false]);
});

test("a proxy's login counts, and ends with the account", async () => {
  const toml = 'limits.user_connections = 1\nsmtp.xclient_networks = ["127.0.0.1/32"]\n';
  await using server = await startTestServer(toml);
  using clients = new DisposableStack();
  const open = async () => clients.use(await SmtpClient.open(server.port("submission")));
  const command = `XCLIENT ADDR=192.0.2.7 LOGIN=${BOB}`;
  const first = await open();
  expect(await first.command(command)).toStartWith("220");
  expect(await (await open()).command(command)).toStartWith("421 4.7.0 Too many");
  await server.reload(`${toml}users."${BOB}".disabled = true`);
  expect(await first.reply()).toStartWith("421 4.7.0 The account has changed");
  expect(await (await open()).command(command)).toStartWith("550 5.7.8");
});
