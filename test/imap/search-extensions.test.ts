import { expect, test } from "bun:test";
import { formatDateTime } from "../../src/imap/syntax/values.ts";
import { ImapClient, lines, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { utf8 } from "../support/wire.ts";

test("RETURN options, and the answer of IMAP4rev2", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(5));
  await client.dialog(`
    C: a SEARCH RETURN (COUNT ALL MAX MIN) CHARSET UTF-8 NOT 3
    S: * ESEARCH (TAG "a") MIN 1 MAX 5 ALL 1:2,4:5 COUNT 4
    S: a OK …
    C: b UID SEARCH RETURN (MIN COUNT) SEEN
    S: * ESEARCH (TAG "b") UID COUNT 0
    S: b OK …
    C: c SEARCH RETURN (PARTIAL 9:3) NOT 1
    S: * ESEARCH (TAG "c") PARTIAL (3:9 4:5)
    S: c OK …
    C: d SEARCH RETURN (PARTIAL 1:2 ALL) ALL
    S: d BAD …
    C: e SEARCH RETURN (MOST) ALL
    S: e BAD …
  `);
  using modern = await ImapClient.logIn(server);
  await modern.ok("ENABLE IMAP4rev2");
  await modern.ok("SELECT INBOX");
  expect(await modern.ok("SEARCH 2:4")).toEqual(['* ESEARCH (TAG "a") ALL 2:4']);
});

test("a saved result follows its messages until the next SELECT or failed save", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(5));
  const saved = async () => (await client.ok("UID SEARCH $"))[0].slice("* SEARCH ".length);
  expect(await client.ok("FETCH $ UID")).toEqual([]);
  expect(await client.ok("SEARCH RETURN (SAVE) 2,4:5")).toEqual([]);
  await client.ok("STORE 1,4 +FLAGS \\Deleted");
  await client.ok("UID EXPUNGE $");
  await client.ok("EXPUNGE");
  expect(await client.ok("FETCH $ UID")).toEqual(["* 1 FETCH (UID 2)", "* 3 FETCH (UID 5)"]);
  await client.ok("SEARCH RETURN (SAVE MAX) UID $");
  expect(await saved()).toBe("5");
  await client.ok("SEARCH RETURN (SAVE MAX COUNT) ALL");
  await client.send("SEARCH RETURN (SAVE) NONSENSE");
  expect(await saved()).toBe("2 3 5");
  await client.send("SEARCH RETURN (SAVE) CHARSET unknown ALL");
  expect(await saved()).toBe("");
  await client.ok("SEARCH RETURN (SAVE) ALL");
  await client.ok("SELECT INBOX");
  expect(await saved()).toBe("");
});

test("keys for age, save date, modseq and object ids", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(1));
  await client.ok(`APPEND INBOX ${formatDateTime(Date.now() - 3 * 86_400_000)} ${literal("old")}`);
  const search = async (keys: string) => (await client.ok(`SEARCH ${keys}`)).at(-1);
  const twoDaysAgo = formatDateTime(Date.now() - 2 * 86_400_000).slice(1, 12);
  expect(await search("OLDER 3600")).toBe("* SEARCH 2");
  expect(await search("YOUNGER 3600")).toBe("* SEARCH 1");
  expect(await search(`SAVEDATESUPPORTED SAVEDSINCE ${twoDaysAgo}`)).toBe("* SEARCH 1 2");
  expect(await search(`OR SAVEDBEFORE ${twoDaysAgo} SAVEDON ${twoDaysAgo}`)).toBe("* SEARCH");
  expect(await search("OR EMAILID E2 THREADID T1")).toBe("* SEARCH 2");
  await client.ok("STORE 1 +FLAGS \\Seen");
  expect(await search("MODSEQ 4")).toBe("* SEARCH 1 (MODSEQ 4)");
  expect(await search("MODSEQ 5")).toBe("* SEARCH");
  expect(await search('RETURN (MAX) MODSEQ "/flags/\\\\seen" all 0')).toEndWith("MAX 2 MODSEQ 3");
  expect(await client.ok("SORT (SIZE) UTF-8 MODSEQ 1")).toEqual(["* SORT 2 1 (MODSEQ 4)"]);
});

test("a search is kept up to date, with numbers that hold when they are sent", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(3));
  using other = await openInbox(server);
  await client.dialog(`
    C: live SEARCH RETURN (UPDATE ALL) UNSEEN BODY hello
    S: * ESEARCH (TAG "live") ALL 1:3
    S: live OK …
    C: live SEARCH RETURN (UPDATE) ALL
    S: live BAD …
    C: a STORE 1 +FLAGS.SILENT (\\Seen \\Deleted)
    S: * ESEARCH (TAG "live") REMOVEFROM (0 1)
    S: a OK …
  `);
  await other.ok("STORE 3 +FLAGS \\Deleted");
  await other.ok("EXPUNGE");
  await other.append("INBOX", ...numberedMessages(1));
  await client.dialog(`
    C: a NOOP
    S: * ESEARCH (TAG "live") REMOVEFROM (0 3)
    S: * 3 EXPUNGE
    S: * 1 EXPUNGE
    S: * 2 EXISTS
    S: * … RECENT
    S: * ESEARCH (TAG "live") ADDTO (0 2)
    S: a OK …
    C: a CANCELUPDATE "live"
    S: a OK …
    C: a STORE 1 +FLAGS.SILENT \\Seen
    S: a OK …
    C: a CANCELUPDATE "live"
    S: a NO …
    C: a SEARCH RETURN (UPDATE COUNT) YOUNGER 600
    S: * ESEARCH (TAG "a") COUNT 2
    S: * NO [NOUPDATE "a"] …
    S: a OK …
  `);
});

test("SORT and THREAD", async () => {
  await using server = await startTestServer();
  const mail = (day: number, from: string, subject: string, ...more: string[]) =>
    lines(`Date: ${day} Jan 2024 12:00 +0000`, `From: ${from}`, `Subject: ${subject}`, ...more, "");
  using client = await openInbox(
    server,
    mail(3, "Zoe <a@x>", "Re: [list] Plans (fwd)", "References: <lost@x> <2@x>"),
    mail(2, "=?utf-8?q?=C3=89mile?= <c@x>", "plans", 'Message-ID: <"2"@x>'),
    mail(1, "b@x", "[Fwd: Apples]", "In-Reply-To: <gone@x>"),
    mail(4, "Fay <d@x>", "Bananas", "References: <gone@x>"),
    mail(5, "Fay <d@x>", "RE: plans"),
  );
  const expected = {
    "SORT (DATE) UTF-8 ALL": "* SORT 3 2 1 4 5",
    "SORT (REVERSE FROM) UTF-8 ALL": "* SORT 4 5 2 3 1",
    "SORT (DISPLAYFROM REVERSE DATE) UTF-8 ALL": "* SORT 3 2 5 4 1",
    "SORT RETURN (MIN MAX ALL) (SUBJECT) UTF-8 ALL":
      '* ESEARCH (TAG "a") MIN 3 MAX 5 ALL 3:4,1:2,5',
    "THREAD ORDEREDSUBJECT UTF-8 ALL": "* THREAD (3)(2 (1)(5))(4)",
    "THREAD REFERENCES UTF-8 ALL": "* THREAD ((3)(4))(2 (1)(5))",
    "UID THREAD REFS UTF-8 NOT 3:4": "* THREAD (2 1)(5)",
    "THREAD REFS UTF-8 SEEN": "* THREAD",
  };
  for (const [command, answer] of Object.entries(expected)) {
    expect(await client.ok(command), command).toEqual([answer]);
  }
  for (const command of ["SORT () UTF-8 ALL", "SORT (REVERSE) UTF-8 ALL", "THREAD X UTF-8 ALL"]) {
    expect((await client.send(command))[0], command).toStartWith("BAD");
  }
});

test("PREVIEW gives a message's own first words, and leaves it unseen", async () => {
  await using server = await startTestServer();
  const html = "<head><style>p{}</style></head><p>Caf&eacute; <b>o</b>pen&#33;<!-- x --><p>Now";
  const previews = {
    [lines("", "> quoted", "Thanks,", "  Ann")]: "Thanks, Ann",
    [lines("Content-Type: text/html", "", html)]: "Café open! Now",
    [lines("Content-Type: image/png", "", "PNG")]: "",
    [lines("Content-Transfer-Encoding: base64", "", btoa(utf8("😀".repeat(300))))]: "😀".repeat(
      200,
    ),
  };
  using client = await openInbox(server, ...Object.keys(previews));
  expect(await client.ok("FETCH 1:* (PREVIEW (LAZY) FLAGS)")).toEqual(
    Object.values(previews)
      .map(utf8)
      .map((text, at) => `* ${at + 1} FETCH (PREVIEW {${text.length}}\r\n${text} FLAGS ())`),
  );
});

test("a preview is made from the start of a part", async () => {
  await using server = await startTestServer();
  const late = (spaces: number) => lines("", `${" ".repeat(spaces)}late`);
  using client = await openInbox(server, late(120_000), late(300_000));
  expect(await client.ok("FETCH 1:2 PREVIEW")).toEqual([
    "* 1 FETCH (PREVIEW {4}\r\nlate)",
    "* 2 FETCH (PREVIEW {0}\r\n)",
  ]);
});

test("of more than 100 references, the first and the last 99 count", async () => {
  await using server = await startTestServer();
  const reply = (count: number) => {
    const missing = Array.from({ length: count - 2 }, (_, at) => `<${count}.${at}@x>`);
    return lines(`References: <1@x> <2@x> ${missing.join(" ")}`, "");
  };
  const [first, second] = [1, 2].map((id) => lines(`Message-ID: <${id}@x>`, ""));
  using client = await openInbox(server, first, second, reply(100), reply(101));
  expect(await client.ok("THREAD REFS UTF-8 1:3")).toEqual(["* THREAD (1 2 3)"]);
  expect(await client.ok("THREAD REFS UTF-8 1:2,4")).toEqual([expect.stringContaining("(1 4)")]);
});
