import { expect, test } from "bun:test";
import { rm } from "node:fs/promises";
import { bytesQueuedFor } from "../support/backpressure.ts";
import { onPostgres, queryStore } from "../support/engine.ts";
import { type ImapClient, lines, numberedMessages, openInbox } from "../support/imap.ts";
import { waitForMail } from "../support/mailbox.ts";
import { startTestServer } from "../support/server.ts";
import { Wire } from "../support/wire.ts";

const HEADER = lines(
  'From: "Ann \\"A\\"" <ann@example.net>',
  "To: Team: bob@example.org, root;",
  "Subject: caf\xc3\xa9",
  " au lait",
  "Content-Type: multipart/mixed; boundary=outer",
  "",
);
const INNER_HEADER = lines(
  "Subject: inner",
  "Content-Type: multipart/alternative; boundary=in",
  "",
);
const INNER_TEXT = "--in\r\n\r\nplain\r\n--in\r\nContent-Type: text/html\r\n\r\n<p>\r\n--in--";
const TEXT = lines(
  "--outer",
  "",
  "first",
  "--outer",
  "Content-Type: message/rfc822",
  "",
  INNER_HEADER + INNER_TEXT,
  "--outer",
  "Content-Type: image/png; name=a.png",
  "Content-Transfer-Encoding: base64",
  "Content-Disposition: attachment; filename=a.png",
  "",
  "AAAA",
  "--outer--",
);

async function fetchContent(client: ImapClient, item: string) {
  const [response = ""] = await client.ok(`FETCH 1 ${item}`);
  return response.slice(response.indexOf("}\r\n") + 3, -1);
}

test("every form of section", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, HEADER + TEXT);
  const sections = {
    "[]": HEADER + TEXT,
    "[]<2.3>": "om:",
    "[]<99999.3>": "",
    "[HEADER]": HEADER,
    "[text]": TEXT,
    "[HEADER.FIELDS (SUBJECT Cc)]": lines("Subject: caf\xc3\xa9", " au lait", ""),
    "[HEADER.FIELDS (SUBJECT)]<9.3>": "caf",
    '[HEADER.FIELDS.NOT (from "subject" content-type)]': lines(
      "To: Team: bob@example.org, root;",
      "",
    ),
    "[1]": "first",
    "[1]<3.100>": "st",
    "[1.MIME]": "\r\n",
    "[1.HEADER]": "",
    "[2]": INNER_HEADER + INNER_TEXT,
    "[2.MIME]": lines("Content-Type: message/rfc822", ""),
    "[2.HEADER]": INNER_HEADER,
    "[2.HEADER.FIELDS (Subject)]": lines("Subject: inner", ""),
    "[2.TEXT]": INNER_TEXT,
    "[2.2]": "<p>",
    "[3]": "AAAA",
    "[4]": "",
  };
  for (const [section, content] of Object.entries(sections)) {
    expect(await fetchContent(client, `BODY.PEEK${section}`), section).toBe(content);
  }
  for (const item of ["BODY[0]", "BODY[MIME]", "BODY[1.]", "BODY[]<1.0>", "BODY.PEEK", "()"]) {
    expect((await client.send(`FETCH 1 ${item}`))[0], item).toStartWith("BAD ");
  }
});

test("ENVELOPE and BODYSTRUCTURE", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, HEADER + TEXT);
  const from = '(("Ann \\"A\\"" NIL "ann" "example.net"))';
  const to =
    '((NIL NIL "Team" NIL)(NIL NIL "bob" "example.org")(NIL NIL "root" "MISSING_DOMAIN")(NIL NIL NIL NIL))';
  expect(await client.ok("FETCH 1 ENVELOPE")).toEqual([
    `* 1 FETCH (ENVELOPE (NIL {13}\r\ncaf\xc3\xa9 au lait ${from} ${from} ${from} ${to} NIL NIL NIL NIL))`,
  ]);
  const text = (subtype: string, size: number) =>
    `("text" "${subtype}" ("charset" "us-ascii") NIL NIL "7BIT" ${size} 0 NIL NIL NIL NIL)`;
  const parts = [
    text("plain", 5),
    `("message" "rfc822" NIL NIL NIL "7BIT" ${(INNER_HEADER + INNER_TEXT).length}`,
    ' (NIL "inner" NIL NIL NIL NIL NIL NIL NIL NIL)',
    ` (${text("plain", 5)}${text("html", 3)} "alternative" ("boundary" "in") NIL NIL NIL) 10 NIL NIL NIL NIL)`,
    '("image" "png" ("name" "a.png") NIL NIL "BASE64" 4 NIL ("attachment" ("filename" "a.png")) NIL NIL)',
  ];
  expect(await client.ok("FETCH 1 BODYSTRUCTURE")).toEqual([
    `* 1 FETCH (BODYSTRUCTURE (${parts.join("")} "mixed" ("boundary" "outer") NIL NIL NIL))`,
  ]);
});

test("a parameter in pieces is joined, and a folded subject is tidied", async () => {
  await using server = await startTestServer();
  const type = `Content-Type: image/png; a*1=y; a*0=x; name*0*=utf-8''%C3%A9; name*1=" 1.png"`;
  using client = await openInbox(server, lines("Subject: a", "\t b", type, ""));
  await client.dialog(`
    C: a FETCH 1 (ENVELOPE BODY)
    S: * 1 FETCH (ENVELOPE (NIL "a b" …) BODY ("image" "png" ("a" "xy" "name*" "utf-8''%C3%A9%201.png") …))
    S: a OK …
  `);
});

test("broken MIME has a structure too", async () => {
  await using server = await startTestServer();
  using client = await openInbox(
    server,
    lines("Content-Type: text", "", "hi"),
    lines("Content-Type: multipart/mixed; boundary=b", "", "--b", "", "never closed"),
    lines("Content-Type: multipart/mixed", "", "no boundary"),
  );
  await client.dialog(`
    C: a FETCH 1:3 BODY
    S: * 1 FETCH (BODY ("text" "plain" ("charset" "us-ascii") NIL NIL "7BIT" 4 1))
    S: * 2 FETCH (BODY (("text" "plain" ("charset" "us-ascii") NIL NIL "7BIT" 14 1) "mixed"))
    S: * 3 FETCH (BODY (("text" "plain" ("charset" "us-ascii") NIL NIL "7BIT" 0 0) "mixed"))
    S: a OK …
  `);
});

test("reading sets \\Seen and says so, and peeking does not", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(1));
  await client.dialog(`
    C: a FETCH 1 (RFC822.HEADER BODY.PEEK[1]<0.2>)
    S: * 1 FETCH (RFC822.HEADER {14}… BODY[1]<0> {2}…He)
    S: a OK …
    C: b UID FETCH 7:* RFC822.TEXT
    S: * 1 FETCH (FLAGS (\\Seen) UID 1 RFC822.TEXT {7}…)
    S: b OK …
    C: c FETCH 1 RFC822
    S: * 1 FETCH (RFC822 {21}…)
    S: c OK …
  `);
});

test("the trace fields of delivered mail are part of its header", async () => {
  await using server = await startTestServer('[smtp]\ntrusted_networks = ["127.0.0.1/32"]');
  using smtp = await Wire.connect(server.port("smtp"));
  smtp.write(
    lines("EHLO test", "MAIL FROM:<a@example.net>", "RCPT TO:<alice@example.org>", "DATA"),
  );
  while (!(await smtp.line()).startsWith("354"));
  smtp.write(lines("From: a@example.net", "", "Hello", "."));
  const [message = ""] = await waitForMail(server);
  using client = await openInbox(server);
  const header = message.slice(0, -"Hello\r\n".length);
  expect(header).toStartWith("Return-Path: <a@example.net>");
  expect(await fetchContent(client, "BODY.PEEK[HEADER]")).toBe(header);
  expect(await fetchContent(client, "BODY.PEEK[1.MIME]")).toBe(header);
  expect(await fetchContent(client, "BODY.PEEK[1]")).toBe("Hello\r\n");
  for (let at = 0; at < message.length; at += 13) {
    expect(await fetchContent(client, `BODY.PEEK[]<${at}.20>`)).toBe(message.slice(at, at + 20));
  }
  expect(await client.ok("SEARCH HEADER Delivered-To alice")).toEqual(["* SEARCH 1"]);
});

const LARGE = lines("Subject: large", "") + lines("x".repeat(998)).repeat(1000);

test.skipIf(onPostgres)("a message whose file is lost does not hold up the others", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, LARGE, ...numberedMessages(1));
  await rm(server.store.bodies.folder, { recursive: true });
  await client.dialog(`
    C: a FETCH 1:2 BODY.PEEK[TEXT]
    S: * 2 FETCH (BODY[TEXT] {7}…)
    S: a NO [UNAVAILABLE] …
  `);
});

test("nor does a small message that is damaged in the database", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(2));
  await queryStore(server, "UPDATE body_data SET data = substr(data, 2) WHERE body_id = 1");
  await client.dialog(`
    C: a FETCH 1:2 BODY.PEEK[TEXT]
    S: * 2 FETCH (BODY[TEXT] {7}…)
    S: a NO [UNAVAILABLE] …
  `);
});

test.each([
  ["in files", LARGE, 5],
  ["in the database", LARGE.slice(0, 64_000), 9],
])(
  "the server reads no further ahead than a slow client takes, of mail %s",
  async (_, message, doublings) => {
    await using server = await startTestServer();
    using slow = await openInbox(server, message);
    for (let done = 0; done < doublings; done++) await slow.ok("COPY 1:* INBOX");
    using quick = await openInbox(server);
    const queuedBytes = await bytesQueuedFor(slow.wire, "a FETCH 1:* BODY.PEEK[]", async () => {
      expect(await quick.ok("FETCH 1:* BODY.PEEK[]")).toHaveLength(2 ** doublings);
    });
    // Of 32 MB. The kernel's buffers take a few.
    expect(queuedBytes).toBeLessThan(12_000_000);
  },
);
