import { expect, test } from "bun:test";
import { ImapClient, literal, numberedMessages } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { utf8 } from "../support/wire.ts";

test("extended LIST filters, and gives each mailbox's status", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  for (const command of ["CREATE a/b", "SUBSCRIBE a/b", "SUBSCRIBE gone"]) await client.ok(command);
  await client.append("a/b", "A: b\r\n");
  await client.dialog(`
    C: a LIST (SUBSCRIBED RECURSIVEMATCH) "" (a% g%)
    S: * LIST (\\NonExistent \\HasChildren) "/" a ("CHILDINFO" ("SUBSCRIBED"))
    S: * LIST (\\NonExistent \\HasNoChildren \\Subscribed) "/" gone
    S: a OK …
    C: b LIST "" a* RETURN (SUBSCRIBED STATUS (MESSAGES SIZE))
    S: * LIST (\\NonExistent \\HasChildren) "/" a
    S: * LIST (\\HasNoChildren \\Subscribed) "/" a/b
    S: * STATUS a/b (MESSAGES 1 SIZE 6)
    S: b OK …
    C: c LIST (RECURSIVEMATCH) "" *
    S: c BAD …
    C: d LIST "" (${"* ".repeat(101)})
    S: d BAD [LIMIT] …
  `);
});

test("CREATE gives a special use that is free", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  await client.dialog(`
    C: a CREATE Spam (USE (\\Junk))
    S: a NO [USEATTR] …
    C: b CREATE Spam (USE (\\All))
    S: b NO [USEATTR] …
    C: c DELETE Junk
    S: c OK …
    C: d CREATE Spam (USE (\\junk))
    S: d OK …
    C: e LIST (SPECIAL-USE) "" Sp*
    S: * LIST (\\HasNoChildren \\Junk) "/" Spam
    S: e OK …
    C: f GETMETADATA Spam /private/specialuse
    S: * METADATA Spam (/private/specialuse "\\\\Junk")
    S: f OK …
  `);
});

test("IMAP4rev2 has names in UTF-8 and no \\Recent, beside a client of IMAP4rev1", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  using old = await ImapClient.logIn(server);
  const name = utf8('"Büro & Co"');
  await old.ok('CREATE "B&APw-ro &- Co"');
  await old.append('"B&APw-ro &- Co"', ...numberedMessages(1));
  await client.dialog(`
    C: a ENABLE imap4rev2 NOTHING
    S: * ENABLED IMAP4rev2
    S: a OK …
    C: b SELECT ${name}
    S: * FLAGS …
    S: * OK [PERMANENTFLAGS …
    S: * 1 EXISTS
    S: * OK [UIDVALIDITY …
    S: * OK [UIDNEXT 2] …
    S: * OK [HIGHESTMODSEQ …
    S: * OK [MAILBOXID …
    S: * LIST () "/" ${name}
    S: b OK …
    C: c COPY 1 ${name}
    S: * 2 EXISTS
    S: c OK …
    C: d STORE 2 +FLAGS (\\Seen)
    S: * 2 FETCH (UID 2 FLAGS (\\Seen))
    S: d OK …
    C: e CREATE "\xff"
    S: e NO [CANNOT] …
    C: f CREATE ${utf8('"Bu\u0308ro"')}
    S: f NO [CANNOT] …
  `);
  expect(await old.ok('SELECT "B&APw-ro &- Co"')).toContain("* 2 RECENT");
});

test("metadata is kept by mailbox and user, within limits", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  await client.ok(
    `SETMETADATA Sent (/Private/A "one" /private/a/b/c ~${literal("t\0o")} /shared/e "")`,
  );
  await client.ok("RENAME Sent Out");
  await client.dialog(`
    C: a GETMETADATA Out (/private/a /shared/e /shared/none)
    S: * METADATA Out (/private/a "one" /shared/e "" /shared/none NIL)
    S: a OK …
    C: b GETMETADATA Out (DEPTH 1) (/private/a)
    S: * METADATA Out (/private/a "one")
    S: b OK …
    C: c GETMETADATA (DEPTH infinity) Out /private/a/b
    S: * METADATA Out (/private/a/b/c ~{3}…t\0o)
    S: c OK …
    C: d GETMETADATA (MAXSIZE 2) Out /private/a
    S: d OK [METADATA LONGENTRIES 3] …
    C: e SETMETADATA Out (/private/a {65537}
    S: e NO [METADATA MAXSIZE 65536] …
    C: f SETMETADATA Out (/private/* "x")
    S: f BAD …
    C: g SETMETADATA "" (/shared/motd "x")
    S: g NO [NOPERM] …
    C: h SETMETADATA "" (/private/a "server")
    S: h OK …
  `);
  using bob = await ImapClient.logIn(server, "bob@example.org");
  expect(await bob.ok('GETMETADATA "" /private/a')).toEqual(['* METADATA "" (/private/a NIL)']);

  const fill = (mailbox: string, key: number) => {
    const value = literal("x".repeat(65_536));
    const entries = Array.from({ length: 15 }, (_, index) => `/private/${key}/${index} ${value}`);
    return client.send(`SETMETADATA ${mailbox} (${entries.join(" ")})`);
  };
  for (let key = 0; key < 4; key++) expect(await fill("Out", key)).toEqual(["OK Done"]);
  expect((await fill("INBOX", 4))[0]).toStartWith("NO [METADATA TOOMANY]");
  await client.ok("DELETE Out");
  expect(await fill("INBOX", 4)).toEqual(["OK Done"]);
});
