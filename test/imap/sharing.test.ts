import { expect, test } from "bun:test";
import { PASSWORD_HASH } from "../support/config.ts";
import { ImapClient, literal, numberedMessages } from "../support/imap.ts";
import { startTestServer, type TestServer } from "../support/server.ts";

const ALICE = "Shared/alice@example.org";
const TEAM = `${ALICE}/Team`;
const MESSAGE = literal("Subject: new\r\n\r\n");

/** Alice with a folder Team of two messages, and Bob with these rights to it. */
async function share(server: TestServer, rights: string) {
  const alice = await ImapClient.logIn(server);
  const bob = await ImapClient.logIn(server, "bob@example.org");
  await alice.ok("CREATE Team");
  await alice.append("Team", ...numberedMessages(2));
  await alice.ok("SELECT Team");
  const grant = (text: string, name = "Team") =>
    alice.ok(`SETACL ${name} bob@example.org "${text}"`);
  await grant(rights);
  const dispose = () => {
    for (const client of [alice, bob]) client[Symbol.dispose]();
  };
  return { alice, bob, grant, [Symbol.dispose]: dispose };
}

test("rights are set, listed and inherited", async () => {
  await using server = await startTestServer();
  using people = await share(server, "lr");
  await people.alice.dialog(`
    C: a SETACL Team Bob@Example.org +cd
    S: a OK …
    C: b SETACL Team bob@example.org -xe
    S: b OK …
    C: c CREATE Team/Deep/Down
    S: c OK …
    C: d GETACL Team/Deep/Down
    S: * ACL Team/Deep/Down "alice@example.org" lrswipkxteacd "bob@example.org" lrktcd
    S: d OK …
    C: e LISTRIGHTS Team anyone
    S: * LISTRIGHTS Team anyone "" l r s w i p k x t e a c d
    S: e OK …
    C: f SETACL Team bob@example.org lrZ
    S: f BAD …
    C: g DELETEACL Team alice@example.org
    S: g NO [CANNOT] …
    C: h SETACL Team -bob@example.org r
    S: h NO [CANNOT] …
    C: i DELETEACL Team bob@example.org
    S: i OK …
  `);
  await people.bob.dialog(`
    C: a LIST "" Shared*
    S: * LIST (\\Noselect \\HasChildren) "/" Shared
    S: * LIST (\\Noselect \\HasChildren) "/" "${ALICE}"
    S: * LIST (\\Noselect \\HasChildren) "/" "${TEAM}"
    S: * LIST (\\Noselect \\HasChildren) "/" "${TEAM}/Deep"
    S: * LIST (\\HasNoChildren) "/" "${TEAM}/Deep/Down"
    S: a OK …
    C: b MYRIGHTS ${TEAM}/Deep/Down
    S: * MYRIGHTS "${TEAM}/Deep/Down" lrktcd
    S: b OK …
    C: c CREATE Shared/Photos
    S: c OK …
  `);
});

test("anyone means the owner's domain", async () => {
  await using server = await startTestServer(`
    domains = ["example.org", "example.net"]
    users."eve@example.net".password = "${PASSWORD_HASH}"`);
  using people = await share(server, "i");
  using eve = await ImapClient.logIn(server, "eve@example.net");
  await people.alice.ok("SETACL Team anyone lr");
  expect(await people.bob.ok(`MYRIGHTS ${TEAM}`)).toEqual([`* MYRIGHTS "${TEAM}" lri`]);
  expect(await eve.ok('LIST "" Shared*')).toEqual([]);
  expect(await eve.send(`SELECT ${TEAM}`)).toEqual(["NO [NONEXISTENT] No such mailbox"]);
});

test("a mailbox that is not shared answers exactly as one that does not exist", async () => {
  await using server = await startTestServer();
  using people = await share(server, "");
  const { alice, bob } = people;
  await alice.ok('SETMETADATA Team (/shared/comment "secret")');
  await bob.append("INBOX", "Subject: mine\r\n\r\n");
  await bob.ok("SELECT INBOX");
  const commands = [
    ...["SELECT", "EXAMINE", "CREATE", "DELETE", "GETACL", "MYRIGHTS", "GETQUOTAROOT"].map(
      (verb) => `${verb} NAME`,
    ),
    "CREATE NAME/Below",
    "RENAME NAME Mine",
    "RENAME NAME NAME2",
    "RENAME Drafts NAME",
    "STATUS NAME (MESSAGES)",
    "SETACL NAME bob@example.org lr",
    "DELETEACL NAME anyone",
    "LISTRIGHTS NAME anyone",
    "COPY 1 NAME",
    "MOVE 1 NAME",
    `APPEND NAME ${MESSAGE}`,
    'APPEND INBOX CATENATE (URL "/NAME/;UID=1")',
    "GETMETADATA NAME /shared/comment",
    'SETMETADATA NAME (/private/comment "x")',
    "SUBSCRIBE NAME",
    'LSUB "" NAME',
    'LIST "" NAME*',
    'LIST (SUBSCRIBED) "" NAME RETURN (CHILDREN STATUS (MESSAGES))',
    "NOTIFY SET STATUS (subtree NAME (MessageNew MessageExpunge))",
  ];
  const answersFor = async (name: string) => {
    const answers: string[] = [];
    for (const command of commands) {
      await bob.ok("SELECT INBOX");
      const responses = await bob.send(command.replace(/\bNAME/g, name));
      answers.push(`${command}: ${responses.join("\n").replaceAll(name, "NAME")}`);
    }
    return answers;
  };
  const missing = await answersFor(`${ALICE}/Nothing`);
  expect(missing.filter((answer) => answer.includes("BAD "))).toEqual([]);
  expect(await answersFor(TEAM)).toEqual(missing);
  expect(await answersFor("Shared/nobody@example.org/Team")).toEqual(missing);
  await people.grant("swpte");
  expect(await answersFor(TEAM)).toEqual(missing);
});

test.each([
  ["r", `EXAMINE ${TEAM}`],
  ["r", `STATUS ${TEAM} (MESSAGES)`],
  ["r", `APPEND INBOX CATENATE (URL "/Shared/alice%40example.org/Team/;UID=1")`],
  ["i", `APPEND ${TEAM} ${MESSAGE}`],
  ["i", `COPY 1 ${TEAM}`],
  ["k", `CREATE ${TEAM}/New`],
  ["x", `DELETE ${TEAM}`],
  ["a", `GETACL ${TEAM}`],
  ["a", `SETACL ${TEAM} anyone l`],
  ["l", `GETMETADATA ${TEAM} /shared/comment`],
  ["w", `SETMETADATA ${TEAM} (/shared/comment "x")`],
  ["s", "STORE 1 +FLAGS (\\Seen)"],
  ["t", "STORE 1 +FLAGS (\\Deleted)"],
  ["w", "STORE 1 +FLAGS (\\Flagged Word)"],
  ["e", "EXPUNGE"],
  ["e", "MOVE 1 INBOX"],
  ["t", "MOVE 1 INBOX"],
])("the right %s is needed, also in an open session, for %j", async (right, command) => {
  await using server = await startTestServer();
  using people = await share(server, "lrswipkxtea");
  if (right !== "r") await people.bob.ok(`SELECT ${TEAM}`);
  await people.grant(`-${right}`);
  expect((await people.bob.send(command)).at(-1)).toMatch(/^NO \[(NOPERM|BADURL)/);
  await people.grant(`+${right}`);
  await people.bob.ok(command);
});

test("flags that a user may not change stay as they are", async () => {
  await using server = await startTestServer();
  using people = await share(server, "lr");
  const { alice, bob, grant } = people;
  await alice.ok("STORE 1 FLAGS (\\Deleted Word)");
  expect((await bob.send(`SELECT ${TEAM}`)).at(-1)).toStartWith("OK [READ-ONLY]");
  await bob.ok("FETCH 2 BODY[]");
  await grant("lrsi");
  expect(await bob.ok("STORE 1 FLAGS (\\Seen \\Flagged Other)")).toEqual([
    expect.stringContaining("* FLAGS"),
    expect.stringContaining("[PERMANENTFLAGS (\\Seen)]"),
    "* 1 FETCH (FLAGS (\\Deleted \\Seen Word))",
  ]);
  await bob.ok(`COPY 1 ${TEAM}`);
  await bob.ok(`APPEND ${TEAM} (\\Deleted \\Draft Other) ${MESSAGE}`);
  await bob.ok("CLOSE");
  await alice.ok("NOOP");
  expect(await alice.ok("FETCH 1:* FLAGS")).toEqual([
    "* 1 FETCH (FLAGS (\\Deleted \\Seen \\Recent Word))",
    "* 2 FETCH (FLAGS (\\Recent))",
    "* 3 FETCH (FLAGS (\\Seen))",
    "* 4 FETCH (FLAGS ())",
  ]);
});

test("a drop box tells nothing of what it holds", async () => {
  await using server = await startTestServer();
  using people = await share(server, "li");
  const { bob } = people;
  expect(await bob.send(`APPEND ${TEAM} ${MESSAGE}`)).toEqual(["OK Stored"]);
  expect(await bob.ok(`LIST "" ${TEAM} RETURN (STATUS (MESSAGES))`)).toEqual([
    `* LIST (\\Noselect \\HasNoChildren) "/" "${TEAM}"`,
  ]);
  await bob.append("INBOX", "Subject: mine\r\n\r\n");
  await bob.ok("SELECT INBOX");
  expect(await bob.send(`COPY 1 ${TEAM}`)).toEqual(["OK Done"]);
});

test.each(["UID FETCH 1:* BODY[]", "SEARCH ALL", "COPY 1 INBOX", "NOOP", "IDLE"])(
  "without the right to read, %s ends the session and tells nothing",
  async (command) => {
    await using server = await startTestServer();
    using people = await share(server, "lr");
    const { alice, bob, grant } = people;
    await bob.ok(`SELECT ${TEAM}`);
    if (command === "IDLE") await bob.dialog("C: a IDLE\nS: + …");
    await grant("l");
    await alice.append("Team", "Subject: secret\r\n\r\n");
    if (command !== "IDLE") bob.wire.write(`a ${command}\r\n`);
    expect(await bob.wire.closed()).toMatch(/^\* BYE The selected mailbox is gone\r\na .*\r\n$/);
  },
);

test("a right that is taken away during an upload refuses it", async () => {
  await using server = await startTestServer();
  using people = await share(server, "lri");
  await people.bob.dialog(`C: a APPEND ${TEAM} {4}\nS: + …`);
  await people.grant("lr");
  await people.bob.dialog("C: A: b\nS: a NO [NOPERM] …");
});

test("a rename by another user leaves hidden mailboxes, and the owner, as they are", async () => {
  await using server = await startTestServer();
  using people = await share(server, "lrkx");
  const { alice, bob, grant } = people;
  for (const name of ["A", "A/Open", "A/Hidden"]) await alice.ok(`CREATE Team/${name}`);
  await grant("", "Team/A/Hidden");
  await grant("x", "INBOX");
  await bob.ok(`RENAME ${TEAM}/A ${TEAM}/B`);
  expect((await bob.send(`RENAME ${TEAM}/B Mine`))[0]).toStartWith("NO [CANNOT]");
  expect((await bob.send(`RENAME ${ALICE}/INBOX ${TEAM}/C`))[0]).toStartWith("NO [CANNOT]");
  const names = (await alice.ok('LIST "" Team/*')).map((line) => line.split(" ").at(-1));
  expect(names).toEqual(["Team/A", "Team/A/Hidden", "Team/B", "Team/B/Open"]);
});

test("NOTIFY and METADATA follow the rights, and private entries stay private", async () => {
  await using server = await startTestServer();
  using people = await share(server, "");
  const { alice, bob, grant } = people;
  await bob.ok(
    "NOTIFY SET (subtree Shared (MessageNew MessageExpunge MailboxName MailboxMetadataChange))",
  );
  await grant("lr");
  await bob.dialog(`
    S: * LIST (\\HasNoChildren) "/" "${TEAM}"
    S: * LIST (\\NonExistent \\HasChildren) "/" "${ALICE}"
    S: * STATUS "${TEAM}" (MESSAGES 2 UIDNEXT 3)
  `);
  await alice.ok('SETMETADATA Team (/private/note "mine" /shared/note "ours")');
  await bob.dialog(`
    S: * METADATA "${TEAM}" /shared/note
    C: a GETMETADATA (DEPTH infinity) ${TEAM} (/private /shared)
    S: * METADATA "${TEAM}" (/shared/note "ours")
    S: a OK …
  `);
  await grant("l");
  await bob.dialog(`S: * LIST (\\Noselect \\HasNoChildren \\NoAccess) "/" "${TEAM}"`);
  await alice.append("Team", "Subject: secret\r\n\r\n");
  await alice.ok('SETMETADATA Team (/shared/secret "x")');
  await alice.ok("CREATE Secret");
  expect(await bob.ok("NOOP")).toEqual([]);
});
