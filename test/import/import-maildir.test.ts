import { expect, test } from "bun:test";
import { appendFileSync, renameSync, rmSync, symlinkSync, utimesSync } from "node:fs";
import { importFolder } from "../../src/import/importer.ts";
import { maildirFolders } from "../../src/import/maildir.ts";
import { currentPrivileges, Directory } from "../../src/mail-files/directory.ts";
import { openAccountAsAdmin } from "../../src/mailbox/account.ts";
import { jsonLines } from "../cli/site.ts";
import { PASSWORD_HASH } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { ImapClient, openInbox } from "../support/imap.ts";
import { POP3_LISTENERS, Pop3Client } from "../support/pop3.ts";
import { runPillarbox } from "../support/process.ts";
import { startTestServer } from "../support/server.ts";
import { sendMail } from "../support/smtp.ts";
import { eventually } from "../support/wait.ts";
import { ALICE, listNames, look, mail, move, shareSite, writeTree } from "./support.ts";

const SMALL = {
  "dovecot-uidlist": "3 V77 N9 G0123\n3 W22 Pold-3 :1.a,S=19\n5 :2.b:2,\n",
  "dovecot-keywords": "0 $Work\n1 Later\n",
  "cur/1.a,S=19:2,Sa": mail("a"),
  "cur/2.b:2,FR": mail("b"),
};

const nextSite = shareSite();

const deliver = (server, subject: string) =>
  sendMail(server.port("smtp"), { content: `Subject: ${subject}\r\n\r\nHi.\r\n` });

async function uidls(server) {
  using client = await Pop3Client.logIn(server);
  return await client.lines("UIDL");
}

test("keeps UIDs, flags, dates, UIDLs, subscriptions and scripts, and adds nothing twice", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  const home = writeTree(server.folder.join("home"), { "sieve/main.sieve": "keep;\n" });
  symlinkSync("sieve/main.sieve", `${home}/.dovecot.sieve`);
  const top = writeTree(`${home}/Maildir`, {
    ...SMALL,
    "new/3.c": Bun.gzipSync(mail("c")),
    "tmp/4.d": mail("unfinished"),
    ".Work.Entw&APw-rfe/cur/5.e:2,DT": Bun.zstdCompressSync(mail("e")),
    ".v1\\2e0/cur/": "",
    "Plain/Deep/new/6.f": mail("f"),
    subscriptions: "V\t2\n\nWork\tEntw&APw-rfe\n",
  });
  utimesSync(`${top}/cur/2.b:2,FR`, 1e9, 1e9);

  const first = await move(server, "import maildir", top);
  expect(first).toMatchObject({ code: 0, stderr: expect.stringContaining("now has 5 messages") });
  const inbox = await look(server);
  expect(inbox).toMatchObject({ uidValidity: 77, uidNext: 10 });
  expect(inbox.summary).toEqual(["3 a $Work \\Seen", "5 b \\Answered \\Flagged", "9 c"]);
  expect(inbox.messages[1]).toMatchObject({ date: 1e12, text: "Subject: b\r\n\r\nHello.\r\n" });
  expect((await look(server, "Work/Entw&APw-rfe")).summary).toEqual(["1 e \\Deleted \\Draft"]);
  expect(await listNames(server)).toContainValues(["v1.0", "Plain/Deep"]);
  expect(await listNames(server, "LSUB")).toContain("Work/Entw&APw-rfe");
  expect(await uidls(server)).toEqual(["1 old-3", "2 000000050000004d", "3 000000090000004d"]);
  expect(await server.store.read("listScripts", ALICE)).toMatchObject([
    { name: "main", active: true },
  ]);

  const again = await move(server, "import maildir", top, { flags: ["--json"] });
  expect(jsonLines(again.stdout)[0]).toEqual({
    folder: "INBOX",
    added: 0,
    renumbered: 0,
    flags_changed: 0,
    failed: 0,
    messages: 3,
    bytes: 66,
  });
  expect(await look(server)).toEqual(inbox);
  expect((await runPillarbox(["verify", "-c", server.configPath])).code).toBe(0);
});

test("a second run brings new mail and changed flags, and undoes nothing done here", async () => {
  await using server = await startTestServer();
  const top = writeTree(server.folder.join("Maildir"), {
    ...SMALL,
    ".Gone/cur/7.g:2,": mail("g"),
    ".Old/cur/8.h:2,": mail("h"),
    subscriptions: "Old\n",
  });
  await move(server, "import maildir", top);
  using client = await openInbox(server);
  for (const command of [
    "UID STORE 3 +FLAGS (\\Flagged)",
    "UID STORE 5 +FLAGS (\\Deleted)",
    "EXPUNGE",
    "DELETE Gone",
    "UNSUBSCRIBE Old",
    "RENAME Old New",
  ]) {
    await client.ok(command);
  }
  await deliver(server, "here");

  renameSync(`${top}/cur/1.a,S=19:2,Sa`, `${top}/cur/1.a,S=19:2,Rb`);
  writeTree(top, { "new/9.i": mail("i"), "new/10.j": mail("j"), ".Old/new/11.k": mail("k") });
  appendFileSync(`${top}/dovecot-uidlist`, "9 :9.i\n10 :10.j\n");
  const { code, stderr } = await move(server, "import maildir", top);
  expect(code).toBe(0);
  expect(stderr).toContain("INBOX: new UIDs for 1 of the messages");
  expect(await look(server)).toMatchObject({
    uidValidity: 77,
    summary: ["3 a Later \\Answered \\Flagged", "9 here", "10 j", "11 i"],
  });
  expect((await look(server, "New")).summary).toEqual(["1 h", "2 k"]);
  expect(await listNames(server)).not.toContainAnyValues(["Gone", "Old"]);
  expect(await listNames(server, "LSUB")).not.toContain("Old");
  await client.ok("NOOP");
});

test("a folder that has mail keeps its UIDs, and the old UIDLs still hold", async () => {
  await using server = await startTestServer(POP3_LISTENERS);
  await deliver(server, "here");
  const { uidValidity } = await look(server);
  const { stderr } = await move(
    server,
    "import maildir",
    writeTree(server.folder.join("m"), SMALL),
  );
  expect(stderr).toContain("under another UIDVALIDITY");
  expect(await look(server)).toMatchObject({
    uidValidity,
    summary: ["1 here", "2 a $Work \\Seen", "3 b \\Answered \\Flagged"],
  });
  expect((await uidls(server)).slice(1)).toEqual(["2 old-3", "3 000000050000004d"]);
});

test("an interrupted import stays unseen, and mail that arrives meanwhile takes no old UID", async () => {
  await using server = await startTestServer();
  const uids = Array.from({ length: 250 }, (_, index) => 2 * index + 1);
  const top = writeTree(server.folder.join("m"), {
    ...Object.fromEntries(uids.map((uid) => [`cur/${uid}.x:2,`, mail(uid)])),
    "dovecot-uidlist": `3 V77 N1\n${uids.map((uid) => `${uid} :${uid}.x\n`).join("")}`,
  });
  using client = await openInbox(server);
  await client.ok("SETACL INBOX bob@example.org lr");
  const report = {
    problem() {},
    note() {},
    progress() {
      throw new Error("cut off");
    },
  };
  const account = await openAccountAsAdmin(server.store, ALICE);
  using directory = Directory.open(currentPrivileges(), top);
  for (const folder of maildirFolders(directory, report)) {
    const context = { account, minFreeSpace: 0, report };
    await expect(importFolder(context, folder)).rejects.toThrow("cut off");
  }
  await deliver(server, "meanwhile");
  expect(await client.ok("NOOP")).toContain("* 1 EXISTS");
  expect((await look(server)).summary).toEqual(["500 meanwhile"]);

  expect((await move(server, "import maildir", top)).stdout).toContain("150 added; it holds 251");
  expect(await look(server)).toMatchObject({
    uidValidity: 77,
    summary: [...uids.map((uid) => `${uid} ${uid}`), "500 meanwhile"],
  });
  expect(await server.store.read("listUsage", 0)).toMatchObject([{ name: ALICE, messages: 251 }]);
  // The old session knows another UIDVALIDITY, so it must not go on.
  await eventually(
    async () => (await client.send("NOOP").catch(() => ["* BYE"]))[0].startsWith("* BYE"),
    "the session to end",
  );

  using fresh = await ImapClient.logIn(server);
  expect((await fresh.ok("GETACL INBOX")).join()).toContain("bob@example.org");
  // A client that remembers the old server's modseq hears of all that differs.
  await fresh.ok("ENABLE QRESYNC");
  const answers = await fresh.ok("SELECT INBOX (QRESYNC (77 90000 1:3))");
  expect(answers).toContain("* VANISHED (EARLIER) 2");
  expect(answers.filter((line) => line.includes("FETCH"))).toHaveLength(2);
});

test("follows a file that is renamed while the import runs", async () => {
  using folder = scratchFolder();
  const top = writeTree(folder.path, { "new/1.a": mail("a"), "new/2.b": mail("b"), "cur/": "" });
  using directory = Directory.open(currentPrivileges(), top);
  const found = [];
  for (const source of maildirFolders(directory, undefined)) {
    renameSync(`${top}/new/1.a`, `${top}/cur/1.a:2,S`);
    rmSync(`${top}/new/2.b`);
    for (const message of source.messages) {
      using content = source.open(message);
      found.push(content && (await Array.fromAsync(content.chunks)).join(""));
    }
  }
  expect(found).toEqual([mail("a"), undefined]);
});

test("what is bad is reported, and the rest goes on", async () => {
  using server = await nextSite();
  const top = writeTree(server.folder.join("m"), {
    "cur/1.good:2,": mail("good"),
    "new/1.good": mail("namesake"),
    "cur/2.cut:2,": Bun.gzipSync(mail("cut")).subarray(0, 20),
    "cur/2.cutz:2,": Bun.zstdCompressSync(mail("cut")).subarray(0, 20),
    "cur/3.directory/": "",
    "cur/4.secret:2,": "CRYPTED\x03\x07...",
    ".Damaged/dovecot-uidlist": "nonsense\n",
    ".Damaged/cur/1.a:2,": mail("waits"),
    "sieve/broken.sieve": "nonsense;",
  });
  symlinkSync(server.configPath, `${top}/cur/5.link:2,`);
  symlinkSync(`${top}/.Damaged`, `${top}/.Linked`);
  const { code, stderr } = await move(server, "import maildir", top);
  expect(code).toBe(65);
  for (const text of [
    "2.cut:2,: ",
    "2.cutz:2,: ",
    "not a plain file",
    "mail_crypt",
    "5.link:2,: it is a symbolic link",
    ".Linked is a symbolic link",
    "dovecot-uidlist: its version",
    "cannot run here",
    "7 problems",
  ]) {
    expect(stderr).toContain(text);
  }
  expect((await look(server)).summary.map((line) => line.slice(2)).sort()).toEqual([
    "good",
    "namesake",
  ]);

  const home = writeTree(server.folder.join("home"), { "Maildir/cur/": "" });
  expect(await move(server, "import maildir", home)).toMatchObject({
    code: 66,
    stderr: expect.stringContaining("did you mean"),
  });
  expect((await move(server, "import maildir", top, { user: "nobody@example.org" })).code).toBe(67);
});

test("a folder of which nothing can be read keeps its UIDs for the next run", async () => {
  using server = await nextSite();
  const files = { "dovecot-uidlist": "3 V77 N9\n5 :1.a\n", "cur/1.a:2,": "CRYPTED\x03\x07" };
  const top = writeTree(server.folder.join("m"), files);
  expect((await move(server, "import maildir", top)).code).toBe(65);
  writeTree(top, { "cur/1.a:2,": mail("decrypted") });
  expect((await move(server, "import maildir", top)).code).toBe(0);
  expect(await look(server)).toMatchObject({ uidValidity: 77, summary: ["5 decrypted"] });
});

test("mail that is elsewhere, or in another format, makes the import fail", async () => {
  using server = await nextSite();
  const disk = writeTree(server.folder.join("disk"), { "cur/1.a:2,": mail("far") });
  const top = writeTree(server.folder.join("m"), { "cur/": "" });
  symlinkSync(disk, `${top}/.Archive`);
  expect(await move(server, "import maildir", top)).toMatchObject({
    code: 65,
    stderr: expect.stringContaining(".Archive: it is a symbolic link"),
  });

  const dbox = writeTree(server.folder.join("mdbox"), {
    "dovecot-uidvalidity": "6578a1b2",
    "mailboxes/INBOX/dbox-Mails/dovecot.index.log": "",
    "storage/m.1": "",
  });
  expect(await move(server, "import maildir", dbox)).toMatchObject({
    code: 65,
    stderr: expect.stringContaining("pillarbox sync"),
  });
});

test("a message that leaves its folder while the import runs is named", async () => {
  await using server = await startTestServer();
  const top = writeTree(server.folder.join("m"), { "cur/1.a:2,": mail("a") });
  const notes = [];
  const report = { problem() {}, note: (text) => notes.push(text), progress() {} };
  const account = await openAccountAsAdmin(server.store, ALICE);
  using directory = Directory.open(currentPrivileges(), top);
  for (const folder of maildirFolders(directory, report)) {
    rmSync(`${top}/cur/1.a:2,`);
    await importFolder({ account, minFreeSpace: 0, report }, folder);
  }
  expect(notes).toEqual([expect.stringContaining("1.a:2, was moved or deleted")]);
});

test("neither a quota nor the size limit stops an import, but a full disk does", async () => {
  const alice = `[users."${ALICE}"]\npassword = "${PASSWORD_HASH}"\nquota = "1KB"\n`;
  await using server = await startTestServer(`smtp.max_message_size = "64KB"\n${alice}`);
  const top = writeTree(server.folder.join("m"), {
    "cur/1.a:2,": mail("a") + "x\n".repeat(40_000),
  });
  expect((await move(server, "import maildir", top)).code).toBe(0);
  writeTree(top, { "cur/2.b:2,": mail("b") });
  await server.reload('store.min_free_space = "1000TB"');
  expect((await move(server, "import maildir", top)).stderr).toContain("the disk is nearly full");
  expect((await look(server)).summary).toEqual(["1 a"]);
});
