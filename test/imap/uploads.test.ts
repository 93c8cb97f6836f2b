import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { ImapClient, lines, literal, openInbox } from "../support/imap.ts";
import { readMailbox } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { utf8 } from "../support/wire.ts";

function multipart(...parts: [encoding: string, content: string][]) {
  const texts = parts.map(([encoding, content]) =>
    lines("--b", `Content-Transfer-Encoding: ${encoding}`, "", content),
  );
  return `${lines("Content-Type: multipart/mixed; boundary=b", "")}${texts.join("")}--b--\r\n`;
}

test("the messages of one APPEND are all stored, or none", async () => {
  await using server = await startTestServer('smtp.max_message_size = "1MB"');
  using client = await ImapClient.logIn(server);
  const small = literal("A: b\r\n");
  const limit = Number(/APPENDLIMIT=(\d+)/.exec(client.greeting)[1]);
  const refusal = async (messages: string) => (await client.send(`APPEND INBOX ${messages}`))[0];
  expect(await refusal(`${small} {${limit + 1}}`)).toStartWith("NO [TOOBIG]");
  expect(await refusal(`${small} {0}`)).toStartWith("NO [CANNOT]");
  expect(await refusal(`${small} (${"k".repeat(200)}) ${small}`)).toStartWith("NO [LIMIT]");
  expect(await refusal(Array(1001).fill(small).join(" "))).toStartWith("NO [LIMIT]");
  expect(await readMailbox(server)).toEqual([]);

  const largest = "x".repeat(limit);
  expect(await client.send(`APPEND INBOX ${small} (\\Seen) ${literal(largest)}`)).toEqual([
    expect.stringMatching(/^OK \[APPENDUID \d+ 1:2\]/),
  ]);
  const url = 'URL "/INBOX/;UID=2"';
  expect(await refusal(`CATENATE (${url} ${url})`)).toStartWith("NO [TOOBIG]");
  expect(await refusal(Array(70).fill(`CATENATE (${url})`).join(" "))).toStartWith("NO [LIMIT]");
  expect(await readMailbox(server)).toEqual(["A: b\r\n", largest]);
});

test("CATENATE joins text and parts of stored messages", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, multipart(["7bit", "one"], ["7bit", "second"]));
  await client.ok("CREATE B&APw-ro");
  await client.ok("COPY 1 B&APw-ro");
  const pieces = [
    `TEXT ${literal("A: b\n\n")}`,
    'URL "/B%C3%BCro/;UID=1/;SECTION=2/;PARTIAL=1.3"',
    'URL ";uid=1/;section=1"',
  ];
  await client.ok(`APPEND Sent CATENATE (${pieces.join(" ")})`);
  expect(await readMailbox(server, { folder: "Sent" })).toEqual(["A: b\r\n\r\necoone"]);

  for (const url of [
    "/INBOX/;UID=9",
    "/INBOX;UIDVALIDITY=1/;UID=1",
    "/INBOX/;UID=1/;SECTION=3",
    "/INBOX/;UID=1/;SECTION=HEADER.FIELDS%20(%7B5%7D",
    "/%ff/;UID=1",
    "imap://mail.example.org/INBOX/;UID=1",
  ]) {
    expect(await client.send(`APPEND Sent CATENATE (URL "${url}")`)).toEqual([
      `NO [BADURL ${url}] No such message or part`,
    ]);
  }
  const [reply] = await client.send(`APPEND Sent CATENATE (URL ${literal("]\r\n* BYE")})`);
  expect(reply).toStartWith("NO [BADURL ???*?BYE]");
});

test("BINARY undoes the transfer encoding", async () => {
  await using server = await startTestServer();
  const message = multipart(["base64", "YQBi"], ["quoted-printable", "a=3D \r\nb"], ["x-uue", "?"]);
  using client = await openInbox(server, message);
  const fetch = (items: string) => client.send(`FETCH 1 (${items})`);
  expect(await fetch("BINARY.SIZE[1] BINARY.PEEK[1] BINARY.PEEK[1]<2.9> BINARY.PEEK[9]")).toEqual([
    "* 1 FETCH (BINARY.SIZE[1] 3 BINARY[1] ~{3}\r\na\0b BINARY[1]<2> {1}\r\nb BINARY[9] {0}\r\n)",
    "OK Done",
  ]);
  expect(await fetch("BINARY[3]")).toEqual([expect.stringContaining("NO [UNKNOWN-CTE]")]);
  expect((await fetch("BINARY[2]"))[0]).toBe("* 1 FETCH (FLAGS (\\Seen) BINARY[2] {5}\r\na=\r\nb)");
  expect((await fetch("BINARY[1.MIME]"))[0]).toStartWith("BAD");
});

test.each([100, 300_000])("a binary part of %d bytes comes back exactly", async (size) => {
  await using server = await startTestServer();
  using client = await openInbox(server);
  const bytes = `\0\n${randomBytes(size).toString("latin1")}`;
  await client.ok(`APPEND INBOX ~${literal(multipart(["7bit", "a\nb"], ["binary", bytes]))}`);
  expect(await client.ok("FETCH 1 (BINARY.PEEK[1] BINARY.PEEK[2])")).toEqual([
    `* 1 FETCH (BINARY[1] {4}\r\na\r\nb BINARY[2] ~{${bytes.length}}\r\n${bytes})`,
  ]);
  expect((await readMailbox(server))[0]).not.toMatch(/[^\r\n -~]|.{77}/);
});

test("UTF8=ACCEPT takes a message in its own wrapping", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const message = utf8("Subject: Grüße\r\n\r\n");
  await client.ok("ENABLE UTF8=ACCEPT");
  await client.ok(`APPEND INBOX (\\Seen) UTF8 (~${literal(message)})`);
  expect(await readMailbox(server)).toEqual([message]);
});
