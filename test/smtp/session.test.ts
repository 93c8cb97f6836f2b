import { expect, test } from "bun:test";
import { readMailbox } from "../support/mailbox.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

test("EHLO offers the extensions, and STARTTLS only until it is used", async () => {
  await using server = await startTestServer();
  using client = await SmtpClient.open(server.port("smtp"));
  const keywords = async () =>
    (await client.command("EHLO a")).split("\n").map((line) => line.slice(4));
  const always = ["ENHANCEDSTATUSCODES", "8BITMIME", "DSN", "SMTPUTF8", "CHUNKING"];
  const first = ["mail.example.org", "PIPELINING", "SIZE 52428800"];
  expect(await keywords()).toEqual([...first, "STARTTLS", ...always]);
  await client.dialog(`
    C: STARTTLS
    S: 220 2.0.0`);
  await client.wire.startTls();
  expect(await keywords()).toEqual([...first, "REQUIRETLS", ...always]);
  expect(await client.command("STARTTLS")).toStartWith("503");
});

test("commands are held to their order", async () => {
  await using server = await startTestServer();
  using client = new SmtpClient(await Wire.connect(server.port("smtp")));
  await client.dialog(`
    S: 220 mail.example.org ESMTP
    C: MAIL FROM:<a@example.net>
    S: 503 5.5.1
    C: EHLO
    S: 501
    C: helo client
    S: 250 mail.example.org
    C: RCPT TO:<alice@example.org>
    S: 503 5.5.1
    C: DATA
    S: 503 5.5.1
    C: mail from:<a@example.net>
    S: 250 2.1.0
    C: MAIL FROM:<a@example.net>
    S: 503 5.5.1
    C: DATA
    S: 554 5.5.1
    C: RSET
    S: 250
    C: RCPT TO:<alice@example.org>
    S: 503
    C: VRFY nobody
    S: 252
    C: FROB
    S: 500 5.5.2
    C: QUIT
    S: 221`);
  expect(await client.wire.closed()).toBe("");
});

test("pipelined messages are answered in order", async () => {
  await using server = await startTestServer();
  using client = await SmtpClient.open(server.port("smtp"));
  await client.dialog(`
    C: MAIL FROM: <a@example.net> BODY=8BITMIME SIZE=10 AUTH=<>
    C: RCPT TO: <nobody@example.org>
    C: RCPT TO:alice@example.org
    C: DATA
    S: 250 2.1.0
    S: 550 5.1.1
    S: 250 2.1.5
    S: 354
    C: Subject: one
    C: .
    C: MAIL FROM:<>
    C: RCPT TO:<Postmaster>
    C: DATA
    S: 250 2.0.0 OK: queued as
    S: 250
    S: 250
    S: 354
    C: Subject: two
    C: .
    C: QUIT
    S: 250
    S: 221`);
  const [one, two] = await readMailbox(server);
  expect(one).toEndWith("Subject: one\r\n");
  expect(two).toStartWith("Return-Path: <>\r\n");
});

test("bad parameters are named", async () => {
  await using server = await startTestServer();
  using client = await SmtpClient.open(server.port("smtp"));
  await client.dialog(`
    C: MAIL <a@example.net>
    S: 501 5.5.4 Syntax
    C: MAIL FROM:<a b@example.net>
    S: 501 5.1.7
    C: MAIL FROM:<a@example.net> FROB=1
    S: 555 5.5.4 Unsupported option: FROB
    C: MAIL FROM:<a@example.net> SIZE=big
    S: 501 5.5.4 Bad SIZE
    C: MAIL FROM:<a@example.net> BODY=BINARYMIME
    S: 501 5.5.4 Bad BODY
    C: MAIL FROM:<a@example.net> RET=FULL ret=HDRS
    S: 501 5.5.4 RET is given twice
    C: MAIL FROM:<a@example.net> ENVID=a+0D+0AX:y
    S: 501 5.5.4 Bad ENVID
    C: MAIL FROM:<"a > b"@example.net> RET=hdrs ENVID=a+2Bb
    S: 250
    C: RCPT TO:<>
    S: 501 5.1.3
    C: RCPT TO:<alice>
    S: 501 5.1.3
    C: RCPT TO:<alice@example.org> NOTIFY=NEVER,DELAY
    S: 501 5.5.4 Bad NOTIFY
    C: RCPT TO:<alice@example.org> NOTIFY=success,delay ORCPT=rfc822;a+2Bb@example.org
    S: 250`);
});

test("commands sent along with STARTTLS are not obeyed after it, and the state is new", async () => {
  await using server = await startTestServer();
  using client = await SmtpClient.open(server.port("submission"), { user: "alice@example.org" });
  await client.dialog(`
    C: STARTTLS
    C: EHLO injected
    S: 220`);
  await client.wire.startTls();
  await client.dialog(`
    C: MAIL FROM:<alice@example.org>
    S: 503 5.5.1 Send EHLO first
    C: EHLO honest
    S: 250
    C: MAIL FROM:<alice@example.org>
    S: 530`);
});

test("a second message cannot be smuggled behind a bare line end", async () => {
  await using server = await startTestServer();
  const smuggled = "MAIL FROM:<ceo@example.org>\r\nRCPT TO:<bob@example.org>\r\nDATA\r\nhi\r\n";
  for (const fake of ["\n.\n", "\n.\r\n", "\r\n.\n", "\r.\r"]) {
    using client = await SmtpClient.open(server.port("smtp"));
    await client.dialog(`
      C: MAIL FROM:<a@example.net>
      C: RCPT TO:<alice@example.org>
      C: DATA
      S: 250
      S: 250
      S: 354`);
    expect(await client.command(`Subject: a\r\n\r\nx${fake}${smuggled}.`)).toStartWith("250");
    expect(await client.command("QUIT")).toStartWith("221");
  }
  expect((await readMailbox(server)).map((mail) => mail.endsWith(smuggled))).toEqual(
    Array(4).fill(true),
  );
  expect(await readMailbox(server, { user: "bob@example.org" })).toEqual([]);
});

test("BDAT takes counted chunks, and never reads a refused one as commands", async () => {
  await using server = await startTestServer('smtp.max_message_size = "1KB"');
  using client = await SmtpClient.open(server.port("smtp"));
  await client.dialog(`
    C: BDAT 6
    C: QUIT
    S: 503
    C: MAIL FROM:<a@example.net>
    C: RCPT TO:<alice@example.org>
    C: BDAT 12
    C: Subject: a
    S: 250
    S: 250
    S: 250 2.0.0 12 bytes
    C: DATA
    S: 503
    C: BDAT 5
    C:
    C: .
    C: bdat 0 last
    S: 250
    S: 250 2.0.0 OK: queued
    C: MAIL FROM:<a@example.net>
    C: RCPT TO:<alice@example.org>
    C: BDAT 1102
    C: ${"x".repeat(1100)}
    C: BDAT 6 LAST
    C: QUIT
    S: 250
    S: 250
    S: 552 5.3.4
    S: 503
    C: BDAT 99999999999999
    S: 552`);
  await client.wire.closed();
  expect(await readMailbox(server)).toEqual([expect.stringMatching(/Subject: a\r\n\r\n\.\r\n$/)]);
});

test("size and recipients are limited", async () => {
  await using server = await startTestServer(
    '[smtp]\nmax_message_size = "1KB"\nmax_recipients = 1',
  );
  using client = await SmtpClient.open(server.port("smtp"));
  const sized = (size: number) => `\r\n${"x".repeat(size - 4)}\r\n`;
  expect(await client.send({ mailParameters: "SIZE=1025" })).toStartWith("552 5.3.4");
  expect(await client.send({ content: sized(1025) })).toStartWith("552 5.3.4");
  expect(await client.send({ content: sized(1024) })).toStartWith("250");
  expect(await client.send({ to: ["alice@example.org", "bob@example.org"] })).toStartWith(
    "452 4.5.3",
  );
  expect(await readMailbox(server)).toHaveLength(1);
});

test("a long line is refused whole, and an endless one ends the connection", async () => {
  await using server = await startTestServer();
  using client = await SmtpClient.open(server.port("smtp"));
  expect(await client.command(`NOOP ${"x".repeat(5000)}`)).toStartWith("500 5.5.2 Line too long");
  expect(await client.command("NOOP")).toStartWith("250");
  client.wire.write("x".repeat(100_000));
  expect(await client.wire.closed()).toBe("500 5.5.2 Line too long\r\n");
});

test("twenty errors, an HTTP request or silence end the connection", async () => {
  await using server = await startTestServer('smtp.idle_timeout = "1s"');
  for (const [sent, lastWords] of [
    ["FROB\r\n".repeat(25), "421 4.7.0 Too many errors"],
    ["POST / HTTP/1.1\r\nNOOP\r\n", "521 5.7.0 This is a mail server"],
    ["", "421 4.4.2 Idle for too long"],
  ]) {
    using client = await SmtpClient.open(server.port("smtp"));
    client.wire.write(sent);
    expect(await client.wire.closed()).toEndWith(`${lastWords}\r\n`);
  }
});

test("a full listener turns clients away until one leaves", async () => {
  await using server = await startTestServer(
    'listen.smtp = { address = "127.0.0.1:0", max_connections = 1 }',
  );
  const greeting = async () => {
    using wire = await Wire.connect(server.port("smtp"));
    return await wire.line();
  };
  const first = await SmtpClient.open(server.port("smtp"));
  expect(await greeting()).toStartWith("421 4.3.2");
  first[Symbol.dispose]();
  await eventually(async () => (await greeting()).startsWith("220"));
});

test("a failed handshake is logged and counted, and harms nobody else", async () => {
  await using server = await startTestServer();
  using wire = await Wire.connect(server.port("submissions"));
  wire.write("EHLO this is not TLS\r\n");
  await wire.closed();
  await eventually(() => server.logs.some((line) => line.failed_handshakes === 1));
  const mail = { user: "alice@example.org", tls: true };
  expect(await sendMail(server.port("submissions"), mail)).toStartWith("250");
});

test("random commands each get one well-formed reply", async () => {
  await using server = await startTestServer();
  const random = seededRandom();
  const verbs = ["MAIL FROM:", "RCPT TO:", "EHLO ", "RSET", "AUTH ", "VRFY ", ""];
  const pieces = [...'<>@":,\\ =[]\0\r\xff%!', "alice", "example.org", "SIZE", "ORCPT", "\xc3\xb6"];
  for (let connection = 0; connection < 40; connection++) {
    using client = await SmtpClient.open(server.port("smtp"));
    if (connection % 2) await client.command("MAIL FROM:<>");
    for (let command = 0; command < 15; command++) {
      const reply = await client.command(random.pick(verbs) + random.text(pieces, 8));
      expect(reply).toMatch(/^[25]\d\d[ -][ -~\n]+$/);
    }
  }
});
