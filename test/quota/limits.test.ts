import { expect, test } from "bun:test";
import { sendQuotaWarnings } from "../../src/server/housekeeping.ts";
import { ImapClient, lines, literal, numberedMessages, openInbox } from "../support/imap.ts";
import { readMailbox, waitForMail } from "../support/mailbox.ts";
import { runPillarbox } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { SmtpClient, sendMail } from "../support/smtp.ts";

const limited = (limit: string, rest = "mailboxes.quota_warning_percent = 0") =>
  `${rest}\n[users."alice@example.org"]\n${limit}`;
const ofSize = (size: number) => lines("", "x".repeat(size - 4));

test("RCPT refuses a full mailbox, and a declared size that does not fit", async () => {
  await using server = await startTestServer(limited('quota = "2KB"'));
  const port = server.port("smtp");
  using imap = await openInbox(server, ofSize(1024));
  expect(await sendMail(port, { mailParameters: "SIZE=1025" })).toBe("552 5.2.2 Mailbox is full");
  await imap.append("Archive", ofSize(1024));
  expect(await sendMail(port, { to: "Alice+x@example.org" })).toStartWith("552 5.2.2");
  await server.reload(limited('quota = "2KB"', "mailboxes.defer_when_full = true"));
  expect(await sendMail(port)).toStartWith("452 4.2.2");
  await imap.ok("DELETE Archive");
  expect(await sendMail(port)).toStartWith("250");
});

test("mail that passed RCPT is delivered, even if the mailbox fills meanwhile", async () => {
  await using server = await startTestServer(limited("quota_messages = 1"));
  using smtp = await SmtpClient.open(server.port("smtp"));
  await smtp.command("MAIL FROM:<sender@example.net>");
  expect(await smtp.command("RCPT TO:<alice@example.org>")).toStartWith("250");
  using _ = await openInbox(server, ...numberedMessages(1));
  await smtp.command("DATA");
  expect(await smtp.command("Subject: late\r\n\r\n.")).toStartWith("250");
  expect(await readMailbox(server)).toHaveLength(2);
});

test("an alias is refused only when none of its targets has room", async () => {
  const aliases = `
    [aliases]
    "only@example.org" = ["alice@example.org"]
    "both@example.org" = ["alice@example.org", "bob@example.org"]`;
  await using server = await startTestServer(limited(`quota_messages = 1${aliases}`));
  using _ = await openInbox(server, ...numberedMessages(1));
  expect(await sendMail(server.port("smtp"), { to: "only@example.org" })).toStartWith("552 5.2.2");
  expect(await sendMail(server.port("smtp"), { to: "both@example.org" })).toStartWith("250");
  expect(await readMailbox(server)).toHaveLength(2);
});

test("a full mailbox takes no APPEND or COPY, and its owner can still delete", async () => {
  await using server = await startTestServer(limited('quota = "2KB"\nquota_messages = 10'));
  using client = await openInbox(server, ofSize(1024), ofSize(1024));
  await client.dialog(`
    C: a GETQUOTAROOT inbox
    S: * QUOTAROOT INBOX "User quota"
    S: * QUOTA "User quota" (STORAGE 2 2 MESSAGE 2 10)
    S: a OK …
    C: b APPEND INBOX {5}
    S: b NO [OVERQUOTA] …
    C: c COPY 1 Archive
    S: c NO [OVERQUOTA] …
    C: d SETQUOTA "User quota" (STORAGE 99)
    S: d NO [NOPERM] …
    C: e GETQUOTA bob@example.org
    S: e NO …
  `);
  await client.ok("COPY 1:2 Trash");
  expect((await client.send("COPY 1 Trash")).at(-1)).toStartWith("NO [OVERQUOTA]");
  await client.ok("MOVE 1:2 Trash");
  await client.ok("SELECT Trash");
  await client.ok("STORE 1:3 +FLAGS.SILENT (\\Deleted)");
  await client.ok("CLOSE");
  expect(await client.ok('GETQUOTA "User quota"')).toEqual([
    '* QUOTA "User quota" (STORAGE 1 2 MESSAGE 1 10)',
  ]);

  const run = (...words: string[]) => runPillarbox([...words, "-c", server.configPath]);
  expect((await run("user", "quota")).stdout).toBe(
    "alice@example.org: 1KB of 2KB, 1 of 10 messages (50% full)\nbob@example.org: 0B, 0 messages\n",
  );
  expect((await run("user", "quota", "eve@example.org")).stderr).toContain("there is no user");
});

test("of APPENDs that race for the last place, one gets it", async () => {
  await using server = await startTestServer(limited("quota_messages = 1"));
  using one = await ImapClient.logIn(server);
  using other = await ImapClient.logIn(server);
  const append = `APPEND INBOX ${literal(ofSize(50))}`;
  const replies = await Promise.all([one.send(append), other.send(append)]);
  expect(replies.map((reply) => reply.at(-1)?.slice(0, 2)).sort()).toEqual(["NO", "OK"]);
});

test("a shared folder counts for its owner, whose usage others are not told", async () => {
  await using server = await startTestServer(limited("quota_messages = 1"));
  using alice = await ImapClient.logIn(server);
  await alice.ok("SETACL Archive bob@example.org lri");
  using bob = await ImapClient.logIn(server, "bob@example.org");
  const shared = (await bob.ok('LIST "" *alice*Archive'))[0].split(" ").at(-1);
  await bob.append("INBOX", ...numberedMessages(2));
  await bob.ok("SELECT INBOX");
  await bob.ok(`MOVE 1 ${shared}`);
  expect((await bob.send(`MOVE 1 ${shared}`)).at(-1)).toStartWith("NO [OVERQUOTA]");
  expect(await bob.ok(`GETQUOTAROOT ${shared}`)).toEqual([`* QUOTAROOT ${shared}`]);
});

test("the warning comes once for each crossing, also across a restart", async () => {
  await using server = await startTestServer(limited('quota = "100KB"', ""));
  const fill = async () => {
    using client = await ImapClient.logIn(server);
    await client.ok("CREATE Big");
    await client.append("Big", ofSize(93_000), ofSize(100));
  };
  await fill();
  expect((await waitForMail(server))[0]).toContain("Subject: Your mailbox is 90% full");
  await server.restart();
  await sendQuotaWarnings(server.running.parts);
  expect(await readMailbox(server)).toHaveLength(1);

  using client = await ImapClient.logIn(server);
  await client.ok("DELETE Big");
  await sendQuotaWarnings(server.running.parts);
  await fill();
  expect(await waitForMail(server, 2)).toHaveLength(2);
});

test("the counters equal what the folders hold after any run of commands", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const random = seededRandom();
  const folders = ["INBOX", "Trash", "Sent"];
  for (let step = 0; step < 80; step++) {
    const [from, to] = [random.pick(folders), random.pick(folders)];
    await client.append(from, ofSize(10 + step));
    await client.ok(`SELECT ${from}`);
    await client.ok(`STORE ${random.pick(["1", "*"])} +FLAGS (\\Deleted)`);
    await client.ok(random.pick([`COPY 1,* ${to}`, `MOVE 1:* ${to}`, "EXPUNGE", "CLOSE"]));
  }
  const held = (await Promise.all(folders.map((folder) => readMailbox(server, { folder })))).flat();
  expect(await server.store.read("readUsageByName", "alice@example.org")).toMatchObject({
    messages: held.length,
    bytes: held.join("").length,
  });
});
