import { expect, test } from "bun:test";
import { truncateSync } from "node:fs";
import { bytesQueuedFor } from "../support/backpressure.ts";
import { PASSWORD } from "../support/config.ts";
import { onPostgres } from "../support/engine.ts";
import { lines, numberedMessages, openInbox } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { POP3_LISTENERS, Pop3Client } from "../support/pop3.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";

const LARGE = lines("Subject: large", "") + lines(".a dot", ".").repeat(30_000);

test("RETR gives the bytes that IMAP gives, and LIST and STAT their exact count", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  const awkward = lines("Content-Type: text", "", "one", ".", "..", "two \xf8", "x".repeat(5000));
  using _ = await openInbox(server, awkward, LARGE, lines(".no header"));
  await sendMail(server.port("smtp"));
  const expected = await readMailbox(server);
  using client = await Pop3Client.logIn(server);
  expect(await client.ok("STAT")).toBe(`4 ${expected.join("").length}`);
  expect(await client.lines("LIST")).toEqual(expected.map((one, at) => `${at + 1} ${one.length}`));
  for (const [at, message] of expected.entries()) {
    expect(await client.content(`RETR ${at + 1}`)).toBe(message);
  }
});

test("TOP gives the header and that many lines, and a last line always gets its end", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using _ = await openInbox(server, "Subject: a\r\n\r\n1\r\n.\r\n3", "Subject: only", LARGE);
  using client = await Pop3Client.logIn(server);
  expect(await client.lines("TOP 1 0")).toEqual(["Subject: a", ""]);
  expect(await client.lines("TOP 1 2")).toEqual(["Subject: a", "", "1", "."]);
  expect(await client.lines("TOP 1 99999999")).toEqual(["Subject: a", "", "1", ".", "3"]);
  expect(await client.lines("TOP 2 5")).toEqual(["Subject: only"]);
  expect(await client.lines("TOP 3 50001")).toHaveLength(50_003);
  expect(await client.send("TOP 1")).toStartWith("-ERR");
});

test("only QUIT deletes, and marks what was retrieved as seen", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using imap = await openInbox(server, ...numberedMessages(3));
  using dropped = await Pop3Client.logIn(server);
  await dropped.ok("DELE 3");
  dropped.wire.socket.end();
  await dropped.wire.closed();

  using client = await Pop3Client.logIn(server);
  await client.ok("DELE 3");
  await client.ok("RSET");
  await client.ok("DELE 1");
  await client.lines("RETR 2");
  await client.lines("TOP 3 1");
  expect(await client.send("RETR 1")).toBe("-ERR The message is deleted");
  expect(await client.lines("LIST")).toEqual(["2 21", "3 21"]);
  expect(await imap.ok("NOOP")).toEqual([]);
  await client.ok("QUIT");
  expect(await imap.ok("NOOP")).toContain("* 1 EXPUNGE");
  expect(await imap.ok("UID SEARCH SEEN")).toEqual(["* SEARCH 2"]);
});

test("a server that stops deletes nothing, and UIDLs outlive it", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using _ = await openInbox(server, ...numberedMessages(3));
  using before = await Pop3Client.logIn(server);
  const uidls = await before.lines("UIDL");
  await before.ok("DELE 1");
  await server.restart();
  using after = await Pop3Client.logIn(server);
  expect(await after.lines("UIDL")).toEqual(uidls);
  await after.ok("DELE 1");
  await after.ok("QUIT");
  using last = await Pop3Client.logIn(server);
  expect(await last.ok("UIDL 1")).toBe(uidls[1].replace("2 ", "1 "));
});

test("a whole session may come in one write, followed by a half close", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using _ = await openInbox(server, ...numberedMessages(2));
  using client = await Pop3Client.connect(server);
  client.wire.socket.end(
    lines("USER alice@example.org", `PASS ${PASSWORD}`, "RETR 1", "DELE 1", "QUIT", "DELE 2"),
  );
  expect(await client.wire.closed()).toMatch(/Hello\r\n\.\r\n\+OK .*\r\n\+OK Bye\r\n$/);
  expect(await readMailbox(server)).toEqual(numberedMessages(2).slice(1));
});

test("what others do meanwhile changes no number, and new mail is never deleted", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  const messages = numberedMessages(3);
  using imap = await openInbox(server, messages[0], messages[1]);
  using client = await Pop3Client.logIn(server);
  await imap.ok("MOVE 1 Archive");
  await imap.append("INBOX", messages[2]);
  expect(await client.content("RETR 1")).toBe(messages[0]);
  for (const command of ["DELE 1", "DELE 2", "QUIT"]) await client.ok(command);
  expect(await readMailbox(server)).toEqual([messages[2]]);
  expect(await readMailbox(server, { folder: "Archive" })).toEqual([messages[0]]);
});

test("a message keeps the UIDL that it was stored with", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  const { store } = server;
  const accountId = await store.write("ensureAccount", "alice@example.org");
  const inbox = await store.read("findMailbox", { accountId, name: "INBOX" });
  await using writer = store.bodies.createWriter();
  await writer.write(Buffer.from(numberedMessages(1)[0]));
  const upload = { body: await writer.finish(), flags: 0, keywords: "" };
  const append = (uidl: string) =>
    store.write("appendMessages", { mailboxId: inbox.id, uploads: [{ ...upload, uidl }] });
  await append("UID7-1234");
  await expect(append("two\r\nlines")).rejects.toThrow("visible ASCII");
  using client = await Pop3Client.logIn(server);
  expect(await client.lines("UIDL")).toEqual(["1 UID7-1234"]);
});

test.skipIf(onPostgres)("a body that cannot be read is refused, and blocks no other", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  using _ = await openInbox(server, LARGE, ...numberedMessages(1));
  const { folder } = server.store.bodies;
  for (const file of new Bun.Glob("*/*").scanSync(folder)) truncateSync(`${folder}/${file}`, 20);
  using client = await Pop3Client.logIn(server);
  expect(await client.send("RETR 1")).toStartWith("-ERR [SYS/TEMP]");
  expect(await client.lines("RETR 2")).toContain("Hello");
});

test("the server reads no further ahead than a slow client takes", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  const message = lines("Subject: huge", "") + lines("x".repeat(9998)).repeat(2000);
  using _ = await openInbox(server, message);
  using slow = await Pop3Client.logIn(server);
  using quick = await Pop3Client.logIn(server);
  const queuedBytes = await bytesQueuedFor(slow.wire, "RETR 1", async () => {
    await quick.ok("RETR 1");
    await quick.wire.bytes(message.length);
  });
  // Of 20 MB. The kernel's buffers take a few.
  expect(queuedBytes).toBeLessThan(12_000_000);
});
