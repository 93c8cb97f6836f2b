import { expect, test } from "bun:test";
import { lstatSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { openMailboxes, writeEach } from "../../src/export/exporter.ts";
import { openAccountAsAdmin } from "../../src/mailbox/account.ts";
import { onPostgres } from "../support/engine.ts";
import { ImapClient, lines, literal } from "../support/imap.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { ALICE, listNames, look, move } from "./support.ts";

const BOB = "bob@example.org";
const NAMES = [
  "Work",
  "Work/mbox",
  "Work/cur",
  "v1.0/...",
  ".hidden",
  "~x",
  "a.msf",
  "a\\2e",
  "Entw&APw-rfe",
];
const LARGE = lines(
  "Subject: large",
  "",
  ...Array.from({ length: 9000 }, (_, at) => `From line ${at} on`),
);

test.each(["maildir", "mbox"])(
  "an export as %s is private, and imports as it was",
  async (format) => {
    await using server = await startTestServer();
    await sendMail(server.port("smtp"), { content: lines("Subject: delivered", "", "Hi.") });
    using client = await ImapClient.logIn(server);
    const odd = lines(
      "Subject: odd",
      "",
      "From a@b Sun Sep  9 01:46:40 2001",
      ">From x\r",
      "\xff",
      "",
    );
    await client.ok(`APPEND INBOX (\\Deleted) ${literal(odd)}`);
    await client.ok(
      `APPEND INBOX (\\Seen \\Draft $A b) "09-Sep-2001 01:46:40 +0000" ${literal(odd)}`,
    );
    await client.append("INBOX", LARGE);
    await client.ok("SELECT INBOX");
    await client.ok("EXPUNGE");
    for (const name of NAMES) {
      await client.ok(`CREATE ${literal(name)}`);
      await client.ok(`SUBSCRIBE ${literal(name)}`);
      await client.append(literal(name), lines(`Subject: ${name}`, "", "Hi."));
    }
    const script = { account: ALICE, name: "main" };
    await server.store.write("putScript", {
      ...script,
      source: new Uint8Array(Buffer.from("keep;")),
      maxScripts: 1,
    });
    await server.store.write("activateScript", script);

    const top = server.folder.join("out");
    expect(await move(server, `export ${format}`, top)).toMatchObject({
      code: 0,
      stderr: expect.stringContaining("Wrote 12 messages"),
    });
    const entries = ["", ...(readdirSync(top, { recursive: true }) as string[])].map((name) =>
      lstatSync(join(top, name)),
    );
    expect(entries.filter((entry) => !entry.isSymbolicLink() && entry.mode & 0o077)).toEqual([]);
    expect((await move(server, `export ${format}`, top)).code).toBe(73);

    expect((await move(server, `import ${format}`, top, { user: BOB })).code).toBe(0);
    for (const name of ["INBOX", ...NAMES]) {
      expect(await look(server, name, BOB)).toEqual(await look(server, name));
    }
    for (const list of ["LIST", "LSUB"]) {
      expect(await listNames(server, list, BOB)).toEqual(await listNames(server, list));
    }
    if (format === "maildir") {
      expect(await server.store.read("listScripts", BOB)).toMatchObject([
        { name: "main", active: true },
      ]);
    }
    expect((await move(server, `import ${format}`, top)).stderr).toContain("Added 0 messages");
  },
);

test.skipIf(onPostgres).each(["maildir", "mbox"])(
  "%s: a damaged body is reported, and a long name is cut",
  async (format) => {
    await using server = await startTestServer();
    using client = await ImapClient.logIn(server);
    const name = "x".repeat(300);
    await client.ok(`CREATE ${name}`);
    await client.append(name, LARGE, lines("Subject: sound", "", "Hi."));
    rmSync(server.store.bodies.folder, { recursive: true });
    const top = server.folder.join("out");
    const { code, stderr } = await move(server, `export ${format}`, top);
    expect([code, stderr]).toEqual([
      65,
      expect.stringMatching(/too long.*UID 1: body.*Wrote 1 message/s),
    ]);
    expect((await move(server, `import ${format}`, top, { user: BOB })).stderr).toContain(
      "Added 1 message.",
    );
  },
);

test("a deleted folder that comes back from an older export gives out no UID again", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  await client.append("Archive", lines("Subject: early", "", "Hi."));
  await move(server, "export maildir", server.folder.join("out"));
  await client.append("Archive", lines("Subject: late", "", "Hi."));
  const { uidValidity } = await look(server, "Archive");
  await client.ok("DELETE Archive");
  await move(server, "import maildir", server.folder.join("out"));
  expect(await look(server, "Archive")).toMatchObject({
    uidValidity,
    uidNext: 3,
    summary: ["1 early"],
  });
});

test("mail that is moved during an export is written once, and none of another user's", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  using bob = await ImapClient.logIn(server, BOB);
  await bob.append("INBOX", lines("Subject: shared", "", "Hi."));
  await bob.ok(`SETACL INBOX ${ALICE} lr`);
  await client.append("Sent", ...["a", "b", "c"].map((name) => lines(`Subject: ${name}`, "")));
  const account = await openAccountAsAdmin(server.store, ALICE);
  const mailboxes = await openMailboxes(account);
  await client.ok("SELECT Sent");
  await client.ok("MOVE 1,3 Archive");
  const written: string[] = [];
  const report = { problem() {}, note() {}, progress() {} };
  for (const mailbox of mailboxes) {
    await writeEach({ account, report }, mailbox, async ({ text }) => {
      written.push(`${mailbox.path} ${(await Array.fromAsync(text)).join("").trim()}`);
    });
  }
  expect(written).toEqual(["Sent Subject: a", "Sent Subject: b", "Sent Subject: c"]);
});

test("keywords for which a Maildir has no room are reported", async () => {
  await using server = await startTestServer();
  using client = await ImapClient.logIn(server);
  const keywords = Array.from({ length: 27 }, (_, index) => `k${index + 10}`).join(" ");
  await client.ok(`APPEND INBOX (${keywords}) ${literal(lines("Subject: a", "", "Hi."))}`);
  expect(await move(server, "export maildir", server.folder.join("out"))).toMatchObject({
    code: 65,
    stderr: expect.stringContaining("left out: k36"),
  });
});
