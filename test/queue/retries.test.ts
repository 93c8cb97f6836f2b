import { expect, spyOn, test } from "bun:test";
import { rmSync } from "node:fs";
import { makeSelfSigned } from "../../src/certificates/self-signed.ts";
import { retryWait } from "../../src/queue/outcome.ts";
import { flushQueue } from "../../src/queue/queue.ts";
import { StoreError } from "../../src/store/errors.ts";
import { startDns } from "../support/dns.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { startMx } from "../support/mx.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { plainResponse, SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";

const HOUR = 3_600_000;
const user = "alice@example.org";

const submit = (server: TestServer, to: string | string[]) =>
  sendMail(server.port("submission"), { user, to });
const queued = (server: TestServer) => server.store.read("listQueue", { limit: 100 });
const refusing = (pattern: RegExp, reply: string) => (command: string) =>
  pattern.test(command) ? reply : undefined;

test("waits double up to the longest, less some jitter", () => {
  const settings = { min_retry_delay: 1000, max_retry_delay: 5000 };
  expect([1, 2, 3, 4, 2000].map((attempts) => retryWait(settings, attempts, 0))).toEqual([
    1000, 2000, 4000, 5000, 5000,
  ]);
  expect(retryWait(settings, 1, 1)).toBe(800);
});

test("each recipient has its own fate, and keeps it over a restart", async () => {
  using mx = await startMx({
    script: (command) =>
      refusing(/later@/, "450 4.2.0 Greylisted")(command) ??
      refusing(/never@/, "550 5.1.1 Unknown")(command),
  });
  await using server = await startTestServer(mx.toml);
  await submit(server, ["now@example.net", "later@example.net", "never@example.net"]);
  await server.logged("deferred");
  await server.restart();
  expect((await queued(server))[0]?.recipients).toMatchObject([
    { address: "later@example.net", attempts: 1, delayReason: expect.stringMatching(/Greylisted/) },
  ]);

  mx.options.script = undefined;
  server.advanceClock(HOUR);
  await eventually(async () => (await queued(server)).length === 0);
  expect(mx.messages.map(({ to }) => to)).toEqual([["now@example.net"], ["later@example.net"]]);
  expect(await readMailbox(server)).toEqual([expect.stringContaining("never@example.net")]);
});

test("a retry comes by itself", async () => {
  let attempts = 0;
  using mx = await startMx({
    script: (command) => (command === "." && ++attempts < 3 ? "451 4.3.0 Later" : undefined),
  });
  await using server = await startTestServer(`${mx.toml}[queue]\nmin_retry_delay = "20ms"`);
  await submit(server, "x@example.net");
  await mx.received();
  expect(attempts).toBe(3);
});

test("one warning after four hours, and one bounce at the end of the lifetime", async () => {
  using mx = await startMx({ script: refusing(/^RCPT/, "450 4.2.2 Mailbox full") });
  await using server = await startTestServer(
    `${mx.toml}[queue]\nmin_retry_delay = "1h"\nlifetime = "9h"`,
  );
  await submit(server, "x@example.net");
  const actions = async () =>
    (await readMailbox(server)).map((mail) => /^Action: (\w+)/m.exec(mail)?.[1]);

  // Waits are 48 to 60 minutes long.
  let attempts = 1;
  async function retry(times: number) {
    for (let done = 0; done < times; done++) {
      await eventually(() => outcomes() >= attempts);
      if (server.logs.some(({ msg }) => msg === "failed")) return;
      server.advanceClock(HOUR);
      attempts++;
    }
    await eventually(() => outcomes() >= attempts);
  }
  const outcomes = () => server.logs.filter(({ msg }) => /^(deferred|failed)$/.test(msg)).length;
  await retry(3);
  expect(await actions()).toEqual([]);
  await retry(3);
  const [warning] = await waitForMail(server);
  expect(warning).toMatch(/Action: delayed\r\nStatus: 4\.2\.2\r\n.*Will-Retry-Until: /s);

  await retry(2);
  expect(await actions()).toEqual(["delayed"]);
  await retry(5);
  await waitForMail(server, 2);
  expect(await actions()).toEqual(["delayed", "failed"]);
  expect(await queued(server)).toEqual([]);
});

test("a site that hangs takes only its own share, and holds up nobody", async () => {
  using live = await startMx();
  using dead = await startMx({ host: "127.0.0.2", port: live.port, script: () => null });
  using dns = await startDns({
    "live.example": { A: ["127.0.0.1"] },
    "dead.example": { A: ["127.0.0.2"] },
  });
  await using server = await startTestServer(`delivery.mx_port = ${live.port}\n${dns.toml}`);
  using client = await SmtpClient.open(server.port("submission"), { user });
  for (let sent = 0; sent < 40; sent++) await client.send({ from: user, to: "x@dead.example" });
  await client.send({ from: user, to: ["x@dead.example", "x@live.example", "bob@example.org"] });

  await live.received();
  await waitForMail(server, 1, { user: "bob@example.org" });
  expect(dead.connections).toBe(5);
});

test("a backlog for a site that is down costs a few attempts, not one for each message", async () => {
  using mx = await startMx({ script: refusing(/^CONNECT/, "421 4.3.2 Down") });
  await using server = await startTestServer(mx.toml);
  using client = await SmtpClient.open(server.port("submission"), { user });
  for (let sent = 0; sent < 40; sent++) await client.send({ from: user, to: "x@example.net" });
  await server.logged("deferred", 40);

  const before = mx.connections;
  await flushQueue(server.store);
  await server.logged("deferred", 80);
  expect(mx.connections - before).toBeLessThan(15);

  mx.options.script = undefined;
  await server.restart();
  await flushQueue(server.store);
  await mx.received(40);
});

test("a result that the store cannot take yet is kept, not delivered again", async () => {
  using mx = await startMx();
  await using server = await startTestServer(mx.toml);
  const write = server.store.write.bind(server.store);
  let failures = 1;
  using _ = spyOn(server.store, "write").mockImplementation((operation, input) =>
    operation === "settleJob" && failures-- > 0
      ? Promise.reject(new StoreError("full", "disk full"))
      : write(operation, input),
  );
  await submit(server, "x@example.net");
  await server.logged("delivered");
  expect(mx.messages).toHaveLength(1);
  expect(await queued(server)).toEqual([]);
});

test("queued mail follows a change of route", async () => {
  await using server = await startTestServer();
  await submit(server, "postmaster@example.net");
  await server.logged("deferred");
  await server.reload(`
    domains = ["example.org", "example.net"]
    aliases."postmaster@example.net" = "bob@example.org"`);
  server.advanceClock(HOUR);
  await waitForMail(server, 1, { user: "bob@example.org" });
});

test("local recipients beyond those filed at once come through the queue", async () => {
  const names = Array.from({ length: 60 }, (_, n) => `u${n}@example.org`);
  await using server = await startTestServer();
  const { password } = server.running.parts.config().users.get(user);
  await server.reload(names.map((name) => `users."${name}".password = "${password}"`).join("\n"));
  await sendMail(server.port("smtp"), { to: names });
  expect((await server.logged("delivered", 60)).map(({ to }) => to).sort()).toEqual(names.sort());
  expect(await readMailbox(server, { user: "u59@example.org" })).toHaveLength(1);
});

test.each([
  ["their own", "alice@example.org=bad:1, HOP=good:2"],
  ["the shared", "bob@example.org=good:2, HOP=bad:1"],
])("a sender for whom %s login fails at a relay holds up no other", async (_, logins) => {
  const certificate = await makeSelfSigned("relay.example", Date.now());
  const badLogin = `AUTH PLAIN ${plainResponse("bad", "1")}`;
  const refuseBadLogin = (command: string) => (command === badLogin ? "535 5.7.8 No" : undefined);
  using relay = await startMx({ certificate, extensions: ["AUTH PLAIN"], script: refuseBadLogin });
  using dns = await startDns({ "relay.example": { A: ["127.0.0.1"] } });
  const hop = `[relay.example]:${relay.port}`;
  await using server = await startTestServer(
    `${dns.toml}[delivery]
    relay_ca_file = "ca.pem"
    [routing]
    sender_relay_maps = "inline:{@example.org=${hop}}"
    relay_login_maps = "inline:{${logins.replace("HOP", hop)}}"`,
    { "ca.pem": certificate },
  );
  using client = await SmtpClient.open(server.port("submission"), { user });
  for (let sent = 0; sent < 30; sent++) await client.send({ from: user, to: "x@example.net" });
  await server.logged("deferred", 30);
  relay.options.script = refusing(/^AUTH/, "454 4.7.0 Later");
  await sendMail(server.port("submission"), { user: "bob@example.org", to: "y@example.net" });
  await server.logged("deferred", 31);

  // Bob's message is the last of the backlog to be due.
  relay.options.script = refuseBadLogin;
  const before = relay.connections;
  await flushQueue(server.store);
  await server.logged("deferred", 61);
  expect((await server.logged("delivered")).map(({ to }) => to)).toEqual(["y@example.net"]);
  // A relay may lock out a client that tries a wrong password over and over.
  expect(relay.connections - before).toBeLessThan(15);
});

test("a message whose body is gone is still warned of, and leaves its place free", async () => {
  using mx = await startMx({ script: refusing(/^RCPT/, "450 4.2.0 Later") });
  await using server = await startTestServer(`${mx.toml}[queue]\ndelay_warning = "1s"`);
  const content = `From: ${user}\r\n\r\n${"A line of text.\r\n".repeat(20_000)}`;
  await sendMail(server.port("submission"), { user, to: "x@example.net", content });
  await server.logged("deferred");
  const { body } = await server.store.read("readQueued", (await queued(server))[0].message.id);
  rmSync(server.store.bodies.pathOf(body.file));

  server.advanceClock(HOUR);
  expect((await waitForMail(server))[0]).toMatch(/Action: delayed.*could not be read/s);
  expect((await queued(server))[0].recipients).toMatchObject([{ active: false, attempts: 2 }]);
});
