import { expect, test } from "bun:test";
import { ImapClient, lines, literal, openInbox } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { utf8 } from "../support/wire.ts";

async function expectMatches(client: ImapClient, searches: Record<string, string>) {
  for (const [keys, numbers] of Object.entries(searches)) {
    const sent = utf8(keys).replace(/'(.*?)'/g, (_, text) => literal(text));
    expect(await client.ok(`SEARCH ${sent}`), keys).toEqual([`* SEARCH ${numbers}`.trim()]);
  }
}

test("flags, sizes, dates and sets", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const append = (options: string, text: string) =>
    client.ok(`APPEND INBOX ${options} ${literal(text)}`);
  await append(
    '(\\Seen \\Answered) "01-Feb-2024 23:59:59 +0000"',
    lines("Date: 1 Jan 2020 23:00 -0800", ""),
  );
  await client.ok("SELECT INBOX");
  await client.ok("UNSELECT");
  await append(
    '(\\Seen \\Flagged Work) "02-Feb-2024 00:00:00 +0000"',
    lines("Date: Thu, 2 Jan 20 01:00 +0900", ""),
  );
  await append('(\\Deleted \\Draft) "03-Feb-2024 12:00:00 +0000"', "short");
  await client.ok("SELECT INBOX");
  await expectMatches(client, {
    ALL: "1 2 3",
    "ANSWERED SEEN UNFLAGGED UNDELETED UNDRAFT": "1",
    "DELETED DRAFT UNSEEN UNANSWERED": "3",
    "flagged keyword WORK": "2",
    "UNKEYWORD work": "1 3",
    RECENT: "2 3",
    NEW: "3",
    OLD: "1",
    "LARGER 5": "1 2",
    "SMALLER 6": "3",
    "BEFORE 2-Feb-2024": "1",
    'ON "2-feb-2024"': "2",
    "SINCE 02-Feb-2024": "2 3",
    "SENTBEFORE 2-Jan-2020": "1",
    "SENTON 2-Jan-2020": "2",
    "SENTSINCE 1-Jan-2020": "1 2",
    "1,*": "1 3",
    "2:9": "2 3",
    "UID 9:*": "3",
    "OR DRAFT (SEEN NOT SENTON 1-Jan-2020)": "2 3",
    "NOT (OR 1 TEXT short)": "2",
  });
});

test("text, through every encoding and in any letter case", async () => {
  await using server = await startTestServer();
  using client = await openInbox(
    server,
    lines(
      "From: =?iso-8859-1?Q?J=F6rg_M?= <joerg@example.net>",
      "Cc: carol@example.net",
      "Subject: =?utf-8?B?R3LD?=",
      " =?utf-8?B?vMOfZQ==?=",
      "X-Empty:",
      "Content-Type: text/plain; charset=windows-1251",
      "Content-Transfer-Encoding: quoted-printable",
      "",
      "=CF=F0=E8=",
      "=E2=E5=F2",
    ),
    lines(
      "To: Team: bob@example.org;",
      "Bcc: dave@example.net",
      "Content-Type: multipart/mixed; boundary=b",
      "",
      "--b",
      "Content-Type: text/html; charset=utf-8",
      "Content-Transfer-Encoding: base64",
      "",
      btoa(utf8("<p>ὀδυσσεύς</p>")),
      "--b",
      "Content-Type: image/png; name=holiday.png",
      "",
      "pixels",
      "--b",
      "Content-Type: message/rfc822",
      "",
      "Subject: forwarded",
      "",
      "inside",
      "--b--",
    ),
  );
  await expectMatches(client, {
    "CHARSET UTF-8 FROM 'JÖRG m'": "1",
    "FROM g@EXAMPLE": "1",
    "CC carol": "1",
    "TO team TO bob@ BCC dave": "2",
    "SUBJECT 'grüsse'": "1",
    'SUBJECT ""': "1",
    'HEADER x-empty ""': "1",
    "HEADER Subject 'üß'": "1",
    "BODY 'ПРИВЕТ'": "1",
    "BODY 'ὈΔΥΣΣΕΎΣ'": "2",
    "BODY =CF": "",
    "BODY carol": "",
    "TEXT carol": "1",
    "BODY forwarded BODY inside": "2",
    "TEXT holiday": "2",
    "TEXT pixels": "",
  });
  expect(await client.ok(`SEARCH CHARSET ISO-8859-1 FROM ${literal("j\xf6rg")}`)).toEqual([
    "* SEARCH 1",
  ]);
});

test("a match across the pieces in which a large body is read", async () => {
  await using server = await startTestServer();
  const messages = [-3, -2, -1, 0].map(
    (shift) => `\r\n${"x".repeat(2 * 65_536 + shift)}${utf8("aébc")}`,
  );
  using client = await openInbox(server, ...messages);
  await expectMatches(client, { "BODY 'XAÉBC'": "1 2 3 4", "BODY xb": "" });
});

test("searches that are refused", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server);
  await client.dialog(`
    C: a SEARCH CHARSET KLINGON ALL
    S: a NO [BADCHARSET …
    C: b SEARCH ${"(".repeat(5000)}
    S: b BAD [LIMIT] …
    C: c SEARCH ${"ALL ".repeat(2001)}
    S: c BAD [LIMIT] …
    C: d SEARCH SINCE yesterday
    S: d BAD …
    C: e SEARCH OR ALL
    S: e BAD …
    C: f UID SEARCH 1:*
    S: * SEARCH
    S: f OK …
  `);
});
