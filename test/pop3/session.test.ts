import { expect, test } from "bun:test";
import { PASSWORD } from "../support/config.ts";
import { POP3_LISTENERS, Pop3Client } from "../support/pop3.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { plainResponse } from "../support/smtp.ts";

const ALICE = "alice@example.org";

test("STLS upgrades once, and forgets what was said or sent before it", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using client = await Pop3Client.connect(server);
  const offered = await client.lines("capa");
  expect(offered).toContainValues(["STLS", "TOP", "UIDL", "USER", "PIPELINING", "RESP-CODES"]);
  expect(offered.find((line) => line.startsWith("SASL"))).toContain("PLAIN");
  await client.ok(`USER ${ALICE}`);
  await client.ok(`STLS\r\nUSER ${ALICE}`);
  await client.wire.startTls();
  expect(await client.send(`PASS ${PASSWORD}`)).toBe("-ERR Send USER first");
  expect(await client.lines("CAPA")).not.toContain("STLS");
  expect(await client.send("STLS")).toStartWith("-ERR");
});

test("SASL works with and without an initial response, and can be cancelled", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using one = await Pop3Client.connect(server, "pop3s", { tls: true });
  expect(await one.lines("AUTH")).toContain("PLAIN");
  expect(await one.send("AUTH NONSENSE")).toStartWith("-ERR Unknown");
  expect(await one.send("AUTH PLAIN")).toBe("+ ");
  expect(await one.send("*")).toBe("-ERR Authentication cancelled");
  expect(await one.send("STAT")).toBe("-ERR Log in first");
  await one.ok(`AUTH PLAIN ${plainResponse(ALICE)}`);
  expect(await one.send(`USER ${ALICE}`)).toBe("-ERR Already logged in");

  using other = await Pop3Client.connect(server);
  expect(await other.send("AUTH LOGIN")).toBe("+ VXNlcm5hbWU6");
  expect(await other.send(btoa(ALICE))).toBe("+ UGFzc3dvcmQ6");
  await other.ok(btoa(PASSWORD));
  expect(await other.ok("STAT")).toBe("0 0");
});

test("wrong passwords get [AUTH], and five of them end the connection", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using client = await Pop3Client.connect(server);
  for (const name of [ALICE, "nobody@example.org", ALICE, ALICE, ALICE]) {
    await client.ok(`USER ${name}`);
    expect(await client.send("PASS not-this")).toBe("-ERR [AUTH] Wrong user name or password");
  }
  expect(await client.wire.closed()).toBe("-ERR Too many failed logins\r\n");
  expect(JSON.stringify(server.logs)).not.toContain("not-this");
});

test.each([
  ["x".repeat(20_000), "-ERR Line too long\r\n"],
  ["POST / HTTP/1.1\r\n", "-ERR This is a mail server\r\n"],
  ["USER a\r\n".repeat(40), "-ERR Too many commands without a login\r\n"],
  ["HELP\r\n".repeat(25), "-ERR Too many errors\r\n"],
])("a connection that goes past limit %# is ended", async (input, farewell) => {
  await using server = await startTestServer(POP3_LISTENERS);
  using client = await Pop3Client.connect(server);
  client.wire.write(input);
  expect(await client.wire.closed()).toEndWith(farewell);
});

test("a new password ends the session", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using client = await Pop3Client.logIn(server);
  const hash = Bun.password.hashSync("new", { algorithm: "bcrypt", cost: 4 });
  await server.reload(`${POP3_LISTENERS}users."${ALICE}".password = "${hash}"`);
  expect(await client.send("STAT")).toMatch(/^-ERR .*account has changed/);
});

test("any command with any arguments gets exactly one answer", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using client = await Pop3Client.logIn(server);
  const random = seededRandom();
  const names = ["RETR", "top", "DELE", "LIST", "UIDL", "", "\xff\0"];
  const words = ["0", "1", "-1", "1e0", "0x1", "9".repeat(40), "\r", "\xe9", "length"];
  for (let round = 0; round < 200; round++) {
    const command = [random.pick(names), random.pick(words), random.pick(words)].join(" ");
    expect(await client.send(command)).toStartWith("-ERR");
    await client.ok("NOOP");
  }
});
