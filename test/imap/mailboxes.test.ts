import { expect, test } from "bun:test";
import { ImapClient, numberedMessages, openInbox } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";

test("a new account has the usual folders, subscribed", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  await client.dialog(`
    C: a LIST "" *
    S: * LIST (\\HasNoChildren) "/" INBOX
    S: * LIST (\\HasNoChildren \\Archive) "/" Archive
    S: * LIST (\\HasNoChildren \\Drafts) "/" Drafts
    S: * LIST (\\HasNoChildren \\Junk) "/" Junk
    S: * LIST (\\HasNoChildren \\Sent) "/" Sent
    S: * LIST (\\HasNoChildren \\Trash) "/" Trash
    S: a OK …
    C: b LIST "" ""
    S: * LIST (\\Noselect) "/" ""
    S: b OK …
    C: c SELECT inbox
    S: * FLAGS (\\Answered \\Flagged \\Deleted \\Seen \\Draft)
    S: * OK [PERMANENTFLAGS (\\Answered \\Flagged \\Deleted \\Seen \\Draft \\*)] …
    S: * 0 EXISTS
    S: * 0 RECENT
    S: * OK [UIDVALIDITY …] …
    S: * OK [UIDNEXT 1] …
    S: * OK [HIGHESTMODSEQ 1] …
    S: * OK [MAILBOXID (M…)] …
    S: c OK [READ-WRITE] …
    C: d SELECT Nowhere
    S: * OK [CLOSED] …
    S: d NO [NONEXISTENT] …
    C: e CHECK
    S: e BAD Select a mailbox first
  `);
  expect(await client.ok('LSUB "" *')).toHaveLength(6);
  expect(await client.ok('LIST (SPECIAL-USE) "" * RETURN (SPECIAL-USE)')).toHaveLength(5);
  expect(await client.ok('LIST "" R&D*')).toEqual([]);
  expect(await client.ok('LIST "" inB%')).toHaveLength(1);
});

test("levels, patterns and subscriptions", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  for (const command of ["CREATE box/one/deep", 'CREATE "box/t wo/"', "SUBSCRIBE box/one/deep"]) {
    await client.ok(command);
  }
  await client.dialog(`
    C: a LIST "" box/%
    S: * LIST (\\Noselect \\HasChildren) "/" box/one
    S: * LIST (\\HasNoChildren) "/" "box/t wo"
    S: a OK …
    C: b LIST box/ *p
    S: * LIST (\\HasNoChildren) "/" box/one/deep
    S: b OK …
    C: c LSUB "" b%
    S: * LSUB (\\Noselect) "/" box
    S: c OK …
    C: d DELETE box
    S: d NO [CANNOT] …
    C: e DELETE box/one/deep
    S: e OK …
    C: f LSUB "" b*
    S: * LSUB () "/" box/one/deep
    S: f OK …
    C: g UNSUBSCRIBE box/one/deep
    S: g OK …
    C: h LSUB "" b*
    S: h OK …
  `);
});

test("a name that is not ASCII works in every command", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  await client.ok('CREATE "B&APw-ro/Done"');
  await client.append("B&APw-ro/Done", ...numberedMessages(1));
  await client.ok('SELECT "B&APw-ro/Done"');
  await client.dialog(`
    C: a RENAME B&APw-ro R&-D
    S: a OK …
    C: b RENAME R&-D/Done &ZeVnLIqe-
    S: b OK …
    C: c LIST "" &ZeU-*
    S: * LIST (\\HasNoChildren) "/" &ZeVnLIqe-
    S: c OK …
    C: d STATUS &ZeVnLIqe- (MESSAGES UIDNEXT UNSEEN RECENT)
    S: * STATUS &ZeVnLIqe- (MESSAGES 1 UIDNEXT 2 UNSEEN 1 RECENT 0)
    S: d OK …
  `);
});

test.each([
  ["CREATE inbox", "ALREADYEXISTS"],
  ["CREATE R&D", "CANNOT"],
  ["CREATE a//b", "CANNOT"],
  ["CREATE ../b", "CANNOT"],
  ["CREATE a&AAo-b", "CANNOT"],
  [`CREATE ${"x".repeat(513)}`, "LIMIT"],
  [`CREATE ${"x/".repeat(33)}`, "LIMIT"],
  ["DELETE INBOX", "CANNOT"],
  ["DELETE Nowhere", "NONEXISTENT"],
  ["RENAME Sent Drafts", "ALREADYEXISTS"],
  ["RENAME Sent Sent/Old", "CANNOT"],
  ["RENAME Nowhere Here", "NONEXISTENT"],
])("refusal %#: %s", async (command, code) => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  expect((await client.send(command))[0]).toStartWith(`NO [${code}]`);
});

test("renaming INBOX moves its messages and leaves it empty", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(1));
  await client.dialog(`
    C: a RENAME INBOX Old
    S: * 1 EXPUNGE
    S: a OK …
    C: b STATUS Old (MESSAGES)
    S: * STATUS Old (MESSAGES 1)
    S: b OK …
  `);
});

test("a mailbox that is made again has a new UIDVALIDITY, and its special use", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const before = await client.ok("STATUS Junk (UIDVALIDITY)");
  await client.ok("DELETE Junk");
  await client.ok("CREATE Junk");
  expect(await client.ok("STATUS Junk (UIDVALIDITY)")).not.toEqual(before);
  expect((await client.ok('LIST "" Junk'))[0]).toContain("\\Junk");
});

test("one user sees nothing of another's", async () => {
  await using server = await startTestServer();
  using alice = await openInbox(server, ...numberedMessages(1));
  await alice.ok("CREATE Secret");
  using bob = await ImapClient.logIn(server, "bob@example.org");
  expect(await bob.ok("SELECT INBOX")).toContain("* 0 EXISTS");
  expect(await bob.ok('LIST "" Secret')).toEqual([]);
});

test("RENAME may take a name that only has mailboxes below it, unless two would meet", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  for (const name of ["x/a/a", "x/a", "xy", "xy/a"]) await client.ok(`CREATE ${name}`);
  expect((await client.send("RENAME xy x"))[0]).toStartWith("NO [ALREADYEXISTS]");
  await client.ok("RENAME x/a x");
  expect(await client.ok('LIST "" x*')).toEqual([
    '* LIST (\\HasChildren) "/" x',
    '* LIST (\\HasNoChildren) "/" x/a',
    '* LIST (\\HasChildren) "/" xy',
    '* LIST (\\HasNoChildren) "/" xy/a',
  ]);
});
