import { expect, test } from "bun:test";
import { readdirSync } from "node:fs";
import { onPostgres } from "../support/engine.ts";
import { readMailbox } from "../support/mailbox.ts";
import { packet, type Script, startMilter } from "../support/milter.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer, type TestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

const content =
  "From: <a@example.net>\r\nSubject: One\r\n two\r\nX-A: 1\r\nX-A: 2\r\n\r\nBody.\r\n";
const BOB = { user: "bob@example.org" };
const atEnd = (...changes: Buffer[]): Script => ({ E: () => [...changes, packet("c")] });
const send = (server: TestServer, mail = {}) => sendMail(server.port("smtp"), { content, ...mail });

test("a milter sees every stage, with its macros", async () => {
  using milter = await startMilter();
  await using server = await startTestServer(`${milter.toml}macros.daemon_name = "INBOUND"`);
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.command("WHAT now")).toStartWith("500 ");
  const id = (await client.send({ content, mailParameters: "SIZE=9" })).split(" ").at(-1);
  await client.command("QUIT");
  await eventually(() => milter.seen("Q").length > 0, "the milter to be left");

  expect(milter.events.map(({ letter }) => letter).join("")).toBe("ODCDHUDMDRDTLLLLDNBDEAQ");
  expect(milter.seen("C")[0]).toMatch(/^\[127\.0\.0\.1\]\x004..127\.0\.0\.1\0$/s);
  expect(milter.seen("M")).toEqual(["<sender@example.net>\0SIZE=9\0"]);
  expect(milter.seen("L")[1]).toBe("Subject\0One\n two\0");
  expect(milter.seen("B")).toEqual(["Body.\r\n"]);
  const [connect, , , rcpt] = milter.seen("D");
  expect(connect).toContain("{daemon_name}\0INBOUND\0");
  expect(rcpt).toContain(`\0i\0${id}\0`);
  expect(rcpt).toContain("{rcpt_mailer}\0mailbox\0");
});

test("a milter chooses its events, replies and macros", async () => {
  const [noHelo, noReplyToHeaders, refusedToo, leadingSpace] = [0x2, 0x80, 0x800, 0x100000];
  const flags = noHelo | noReplyToHeaders | refusedToo | leadingSpace;
  using milter = await startMilter({
    O: () => [packet("O", 6, 0x1ff, flags, 2, "{auth_authen} {auth_type} {none}")],
    L: () => [],
    B: () => [packet("s")],
    ...atEnd(packet("h", "X-B", "  b")),
  });
  await using server = await startTestServer(milter.toml);
  using client = await SmtpClient.open(server.port("submission"), BOB);
  await client.dialog(`
    C: MAIL FROM:<bob@example.org>
    S: 250
    C: RCPT TO:<nobody@example.org>
    S: 550
    C: RSET
    S: 250`);
  const large = `Subject: Big\r\n\r\n${"0123456789\r\n".repeat(20_000)}`;
  expect(await client.send({ from: BOB.user, content: large })).toStartWith("250 ");

  expect(milter.seen("H")).toEqual([]);
  expect(milter.seen("D")).toContain("M{auth_authen}\0bob@example.org\0{auth_type}\0PLAIN\0");
  expect(milter.seen("D").join()).toContain("{rcpt_mailer}\0error\0{rcpt_host}\x005.1.1\0");
  expect(milter.seen("L")[0]).toBe("Subject\0 Big\0");
  expect(milter.seen("B")).toHaveLength(1);
  expect((await readMailbox(server))[0]).toContain("\r\nX-B:  b\r\n\r\n0123");
});

test("each milter sees the changes of the one before", async () => {
  using first = await startMilter(
    atEnd(
      packet("p"),
      packet("i", 0, "X-Top", "t"),
      packet("m", 2, "x-a", ""),
      packet("m", 1, "Subject", "New"),
      packet("h", "X-End", "a\n\nFrom: b"),
      packet("b", "Re"),
      packet("b", "placed.\n"),
      packet("e", "<new@example.net>"),
    ),
  );
  using second = await startMilter(atEnd(packet("m", 1, "X-New", "n")));
  await using server = await startTestServer(first.toml + second.toml);
  expect(await send(server)).toStartWith("250 ");
  expect(second.seen("L")[0]).toBe("X-Top\0t\0");
  expect(second.seen("B").join("")).toStartWith("Replaced.");
  const [stored] = await readMailbox(server);
  expect(stored).toStartWith("Return-Path: <new@example.net>");
  expect(stored).toEndWith(
    "\r\nX-Top: t\r\nFrom: <a@example.net>\r\nSubject: New\r\nX-A: 1\r\n" +
      "X-End: a\r\n\tFrom: b\r\nX-New: n\r\n\r\nReplaced.\r\n",
  );
});

test("a large body goes there and back in pieces, and one file is left", async () => {
  const body = "abcdefghij\r\n".repeat(100_000);
  const pieces = body.toUpperCase().match(/.{1,60000}/gs) ?? [];
  using milter = await startMilter(atEnd(...pieces.map((piece) => packet("b", piece))));
  await using server = await startTestServer(milter.toml);
  expect(await send(server, { content: `Subject: Big\r\n\r\n${body}` })).toStartWith("250 ");
  expect(milter.seen("B").join("") === body).toBeTrue();
  expect(Math.max(...milter.seen("B").map(({ length }) => length))).toBeLessThan(65_536);
  expect((await readMailbox(server))[0].endsWith(`\r\n\r\n${body.toUpperCase()}`)).toBeTrue();
  const names = readdirSync(server.folder.join("data"), { recursive: true });
  expect(names.filter((name) => /[\da-f]{32}$/.test(String(name)))).toHaveLength(
    onPostgres ? 0 : 1,
  );
});

test("recipients are added and removed, and one that two names lead to stays", async () => {
  const script = atEnd(packet("-", "<info@example.org>"), packet("+", "<bob@example.org>"));
  using milter = await startMilter(script);
  await using server = await startTestServer(
    `aliases."info@example.org" = "alice@example.org"\n${milter.toml}`,
  );
  await send(server, { to: "info@example.org" });
  expect(await readMailbox(server)).toHaveLength(0);
  await send(server, { to: ["info@example.org", "alice@example.org"] });
  expect(await readMailbox(server)).toHaveLength(1);
  expect(await readMailbox(server, BOB)).toHaveLength(2);
});

test.each([
  ["M", packet("r"), "550 5.7.1 "],
  ["R", packet("t"), "451 4.7.1 "],
  ["T", packet("y", "553 5.1.8 100%% no"), "553 5.1.8 100% no"],
  ["L", packet("y", "554-5.7.1 One\r\n554 5.7.1 Two"), "554-5.7.1 One\n554 5.7.1 Two"],
  ["B", packet("r"), "550 "],
  ["M", packet("d"), "250 "],
  ["E", packet("d"), "250 "],
  ["E", Buffer.concat([packet("q", "odd"), packet("a")]), "250 "],
])("a decision at %s keeps the message from the mailbox (%#)", async (letter, answer, reply) => {
  using milter = await startMilter({ [letter]: () => [answer] });
  await using server = await startTestServer(milter.toml);
  expect(await send(server)).toStartWith(reply);
  expect(await readMailbox(server)).toEqual([]);
});

test("a refusal at connect is the greeting, and accept ends the milter's part", async () => {
  let answer = packet("r");
  using milter = await startMilter({ C: () => [answer], M: () => [packet("r")] });
  await using server = await startTestServer(milter.toml);
  using wire = await Wire.connect(server.port("smtp"));
  expect(await wire.closed()).toStartWith("554 5.7.1 ");
  answer = packet("a");
  expect(await send(server)).toStartWith("250 ");
});

test("a refused recipient leaves the others, whose message is still checked", async () => {
  using milter = await startMilter({ R: (data) => (/bob/.test(data) ? [packet("r")] : undefined) });
  await using server = await startTestServer(milter.toml);
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.send({ to: BOB.user })).toStartWith("550 ");
  await client.dialog(`
    C: RCPT TO:<alice@example.org>
    S: 250
    C: DATA
    S: 354
    C: .
    S: 250`);
  expect(milter.seen("E")).toHaveLength(1);
});

test.each<[string, Script]>([
  ["hangs up at once", { O: () => "drop" }],
  ["is no milter", { O: () => [Buffer.from("220 hello\r\n")] }],
  ["hangs up in the body", { B: () => "drop" }],
  ["stays silent", { R: () => [] }],
  ["changes too early", { M: () => [packet("h", "X-Half", "1"), packet("c")] }],
  ["stops half way", { E: () => [packet("h", "X-Half", "1"), packet("?")] }],
  ["gives a 250", { E: () => [packet("y", "250 fine")] }],
])("a milter that %s gets its default action", async (_, script) => {
  using milter = await startMilter(script);
  const toml = `${milter.toml}command_timeout = "100ms"\n`;
  await using server = await startTestServer(toml);
  expect(await send(server)).toStartWith("451 4.7.1 ");
  await server.reload(`${toml}default_action = "reject"`);
  expect(await send(server)).toStartWith("550 ");
  await server.reload(`${toml}default_action = "quarantine"`);
  expect(await send(server)).toStartWith("250 ");
  expect((await server.logged("accepted"))[0].held).toBeTrue();
  await server.reload(`${toml}default_action = "accept"`);
  expect(await send(server)).toStartWith("250 ");
  expect(await readMailbox(server)).toEqual([expect.not.stringContaining("X-Half")]);
});

test("a milter that has failed is connected to again for the next message", async () => {
  let failures = 1;
  using milter = await startMilter({ E: () => (failures-- > 0 ? "drop" : undefined) });
  await using server = await startTestServer(milter.toml);
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.send()).toStartWith("451 ");
  expect(await client.send()).toStartWith("250 ");
  expect(milter.seen("H")).toHaveLength(2);
});

test("a milter sees only its sources, and no dry run", async () => {
  using milter = await startMilter(atEnd(packet("h", "X-Seen", "yes")));
  await using server = await startTestServer(`${milter.toml}sources = ["sendmail", "submission"]`);
  await send(server);
  const envelope = [
    "--client",
    "192.0.2.1",
    "--user",
    BOB.user,
    "--from",
    BOB.user,
    "--to",
    "alice@example.org",
  ];
  const explained = await runPillarbox(["explain", "-c", server.configPath, ...envelope]);
  expect(explained.stdout).toContain("is not asked in a dry run");
  expect(milter.events).toEqual([]);

  await runPillarbox(["sendmail", "-C", server.configPath, BOB.user], { input: content });
  const stored = await eventually(async () => (await readMailbox(server, BOB))[0], "the mail");
  expect(stored).toContain("X-Seen: yes");
  expect(milter.seen("T")).toHaveLength(1);
});
