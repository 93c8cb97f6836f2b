import { expect, test } from "bun:test";
import { ImapClient, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";

test("changes to messages are pushed between commands", async () => {
  await using server = await startTestServer();
  using other = await openInbox(server, ...numberedMessages(1));
  using client = await ImapClient.logIn(server);
  await client.ok("ENABLE QRESYNC");
  await client.ok("SELECT INBOX");
  await client.dialog(`
    C: a NOTIFY SET STATUS (selected (MessageNew (UID BODY[TEXT]) MessageExpunge FlagChange)) (mailboxes (INBOX Sent Nowhere) (MessageNew MessageExpunge))
    S: * STATUS Sent (MESSAGES 0 UIDNEXT 1 UIDVALIDITY …)
    S: a OK …
  `);
  await other.ok("STORE 1 +FLAGS (\\Flagged)");
  await client.dialog("S: * 1 FETCH (UID 1 FLAGS (\\Flagged) MODSEQ (3))");
  await other.ok("MOVE 1 Sent");
  await client.dialog(`
    S: * VANISHED 1
    S: * STATUS Sent (MESSAGES 1 UIDNEXT 2 HIGHESTMODSEQ 2)
  `);
  await other.ok("SELECT Sent");
  await other.ok("STORE 1 +FLAGS (\\Deleted)");
  await other.append("Drafts", "A: b\r\n");
  expect(await client.ok("NOOP")).toEqual([]);
  await other.ok("CLOSE");
  await client.dialog("S: * STATUS Sent (MESSAGES 0 UIDNEXT 2 HIGHESTMODSEQ 4)");
  await other.append("INBOX", "A: b\r\n\r\nHi");
  await client.dialog(`
    S: * 1 EXISTS
    S: * 1 RECENT
    S: * 1 FETCH (UID 2 BODY[TEXT] {2}…Hi)
    C: b NOTIFY NONE
    S: b OK …
  `);
  await other.append("Sent", "A: b\r\n");
  expect(await client.ok("SEARCH SEEN")).toEqual(["* SEARCH"]);
});

test("SELECTED-DELAYED keeps the numbers until a command allows an expunge", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(2));
  using other = await openInbox(server);
  await client.ok("NOTIFY SET (selected-delayed (MessageNew MessageExpunge FlagChange))");
  await other.ok("MOVE 1 Trash");
  await other.ok("STORE 1 +FLAGS (\\Seen)");
  await client.dialog(`
    S: * 2 FETCH (UID 2 FLAGS (\\Seen))
    C: a IDLE
    S: + …
    S: * 1 EXPUNGE
  `);
});

test("names, subscriptions and metadata are watched", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  using other = await ImapClient.logIn(server);
  await other.ok("CREATE a");
  await client.ok("NOTIFY SET (personal (MailboxName SubscriptionChange ServerMetadataChange))");
  for (const [command, ...expected] of [
    ["CREATE a/b", 'LIST (\\HasNoChildren) "/" a/b', 'LIST (\\HasChildren) "/" a'],
    ["RENAME a c", 'LIST (\\HasChildren) "/" c ("OLDNAME" (a))'],
    ["SUBSCRIBE c", 'LIST (\\HasChildren \\Subscribed) "/" c'],
    ["DELETE c", 'LIST (\\NonExistent \\HasChildren \\Subscribed) "/" c'],
    ['SETMETADATA "" (/private/a "b")', 'METADATA "" /private/a'],
    ['SETMETADATA "" (/private/a NIL)', 'METADATA "" /private/a'],
  ]) {
    await other.ok(command);
    for (const response of expected) expect(await client.response()).toBe(`* ${response}`);
  }
  await client.dialog(`
    C: a NOTIFY SET (personal (AnnotationChange))
    S: a NO [BADEVENT (MessageNew …)] …
    C: b NOTIFY SET (selected (MailboxName))
    S: b BAD …
  `);
});

test("a search that is kept up to date can fetch its new messages", async () => {
  await using server = await startTestServer();
  using client = await openInbox(server, ...numberedMessages(1));
  await client.ok("SEARCH RETURN (UPDATE (UID RFC822.SIZE)) FLAGGED");
  expect((await client.ok("STORE 1 +FLAGS.SILENT (\\Flagged)")).join()).not.toContain("FETCH");
  expect((await client.ok("COPY 1 INBOX")).slice(-2)).toEqual([
    '* ESEARCH (TAG "a") ADDTO (0 2)',
    "* 2 FETCH (UID 2 RFC822.SIZE 21)",
  ]);
});

test("a SORT that is kept up to date names each position", async () => {
  await using server = await startTestServer();
  const about = (subject: string) => `Subject: ${subject}\r\n\r\n`;
  using client = await openInbox(server, ...["d", "b", "f"].map(about));
  const updates = async (command: string) =>
    (await client.ok(command)).flatMap((line) => /ESEARCH \(TAG "a"\) (.*)/.exec(line)?.[1] ?? []);
  expect(await updates("SORT RETURN (UPDATE ALL) (SUBJECT) UTF-8 UNSEEN")).toEqual(["ALL 2,1,3"]);
  const both = `${literal(about("e"))} ${literal(about("a"))}`;
  expect(await updates(`APPEND INBOX ${both}`)).toEqual(["ADDTO (1 5 4 4)"]);
  expect(await updates("STORE 2:3 +FLAGS (\\Seen)")).toEqual(["REMOVEFROM (5 3 2 2)"]);
  expect(await updates("MOVE 1 Trash")).toEqual(["REMOVEFROM (2 1)"]);
  expect(await updates("STORE 1 -FLAGS (\\Seen)")).toEqual(["ADDTO (2 1)"]);
});
