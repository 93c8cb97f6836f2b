import { expect, test } from "bun:test";
import {
  chmodSync,
  chownSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { ALICE, listNames, look, mail, move, writeTree } from "../import/support.ts";
import { PASSWORD, testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { generateMessage } from "../support/generated-mail.ts";
import { ImapClient, lines, literal } from "../support/imap.ts";
import { POP3_LISTENERS, Pop3Client } from "../support/pop3.ts";
import { seededRandom } from "../support/random.ts";
import { sendMail } from "../support/smtp.ts";
import { startDovecot } from "./support/dovecot.ts";
import { startPillarbox } from "./support/pillarbox.ts";
import { freePorts, run, serverFolder } from "./support/programs.ts";

const FOLDERS = ["INBOX", "Work", "Work/Entw&APw-rfe", "Emptied"];
const FLAGS = ["", "\\Seen", "\\Answered \\Flagged $Work", "\\Draft Later $Work", "\\Seen Later"];
const LARGE = lines(
  "Subject: large",
  "",
  ...Array.from({ length: 9000 }, (_, at) => `Line ${at} of many`),
);
const NOBODY = 65534;

async function startOldServer(settings = "") {
  const { pop3 } = freePorts("pop3");
  const dovecot = await startDovecot({
    settings: `protocols = imap lmtp pop3
      service pop3-login {
        chroot =
        inet_listener pop3 {
          port = ${pop3}
        }
        inet_listener pop3s {
          port = 0
        }
      }
      ${settings}`,
  });
  const port = (listener) => (listener === "pop3" ? pop3 : dovecot.port(listener));
  return { ...dovecot, port, home: join(dovecot.mailFolder, ALICE) };
}

/** Leaves gaps in the UIDs, also at the end. */
async function fill(server, folders = FOLDERS, extra: string[] = []) {
  const random = seededRandom();
  using client = await ImapClient.logIn(server);
  for (const folder of folders) {
    if (folder !== "INBOX") await client.ok(`CREATE ${folder}`);
    await client.ok(`SUBSCRIBE ${folder}`);
    const generated = [1, 2, 3, 4].map((index) => generateMessage(random, index));
    for (const [index, text] of [...generated, LARGE, ...extra, generated[0]].entries()) {
      const date = `"1${index % 10}-Mar-2020 10:00:00 +0200"`;
      await client.ok(`APPEND ${folder} (${random.pick(FLAGS)}) ${date} ${literal(text)}`);
    }
    await client.ok(`SELECT ${folder}`);
    await client.ok(`STORE ${folder === "Emptied" ? "1:*" : "2,*"} +FLAGS (\\Deleted)`);
    await client.ok("EXPUNGE");
    if (folder !== "Emptied") await client.ok("STORE 1 +FLAGS (\\Deleted)");
    await client.ok("CHECK");
  }
  await client.ok("LOGOUT");
}

async function pop3Answers(server) {
  using client = await Pop3Client.logIn(server);
  const uidls = await client.lines("UIDL");
  const texts = [];
  for (const line of uidls) texts.push(await client.content(`RETR ${Number.parseInt(line, 10)}`));
  const [stat, list] = [await client.ok("STAT"), await client.lines("LIST")];
  await client.ok("RSET");
  await client.ok("QUIT");
  return { stat, list, uidls, texts };
}

async function expectSameMail(one, other, folders = FOLDERS) {
  for (const folder of folders) {
    expect(await look(one, folder), folder).toEqual(await look(other, folder));
  }
  for (const list of ["LIST", "LSUB"]) {
    for (const server of [one, other]) {
      expect(await listNames(server, list)).toContainValues(folders);
    }
  }
}

/** Names, sizes and times of change. */
const fingerprint = (top: string) => run(["find", top, "-printf", "%p %s %C@\n"]);

function mbsync(folder: string, server) {
  const settings = `IMAPStore far\nHost 127.0.0.1\nPort ${server.port("imap")}\nUser ${ALICE}
Pass "${PASSWORD}"\nSSLType None\nAuthMechs LOGIN

MaildirStore near\nPath ${folder}/\nInbox ${folder}/INBOX\nSubFolders Verbatim

Channel all\nFar :far:\nNear :near:\nPatterns *\nCreate Both\nSyncState *\n`;
  writeFileSync(join(folder, ".mbsyncrc"), settings);
  return run(["mbsync", "-c", join(folder, ".mbsyncrc"), "--debug-net", "-a"]);
}

test("Dovecot's Maildir gives the same answers here, and mbsync transfers nothing", async () => {
  await using dovecot = await startOldServer("pop3_save_uidl = yes\npop3_uidl_format = %v.%u");
  await using server = await startPillarbox(POP3_LISTENERS);
  await fill(dovecot, FOLDERS, [
    lines("Subject: odd", "", ".", "a\rb\r", "\xff From"),
    "Subject: open\r\n\r\nNo end",
  ]);
  const top = join(dovecot.home, "Maildir");
  writeTree(top, {
    "new/1700000000.postfix": "Subject: mixed\r\nTo: a@b\n\nOne\r\nTwo\r\r\n",
  });
  await run(["chown", "-R", "nobody", top]);
  using laptop = scratchFolder();
  expect(await mbsync(laptop.path, dovecot)).toContain("BODY.PEEK[]");
  const theirs = await pop3Answers(dovecot);

  // A copy, because Dovecot may still be closing its files.
  using copy = scratchFolder();
  await run(["cp", "-a", `${top}/.`, copy.path]);
  const before = await fingerprint(copy.path);
  expect(await move(server, "import maildir", copy.path)).toMatchObject({ code: 0 });
  expect(await fingerprint(copy.path)).toBe(before);
  await expectSameMail(server, dovecot);
  expect(await pop3Answers(server)).toEqual(theirs);

  const files = () => [...new Bun.Glob("**/{cur,new}/*").scanSync(laptop.path)].sort();
  const held = files();
  const dialog = await mbsync(laptop.path, server);
  expect(dialog).toContain("UID FETCH");
  expect(dialog).not.toMatch(/BODY\.PEEK|>>> \d+ (APPEND|UID STORE)/);
  expect(files()).toEqual(held);
});

test("reads the fs layout, and files in each of Dovecot's compressions", async () => {
  await using dovecot = await startOldServer(
    "mail_location = maildir:~/Maildir:LAYOUT=fs\nmail_plugins = zlib",
  );
  await using server = await startPillarbox();
  await fill(dovecot);
  const formats = ["gz", "bz2", "lz4", "zstd"];
  for (const format of formats) {
    const save = ["-o", `plugin/zlib_save=${format}`, "save", "-u", ALICE, "-m", "Work"];
    await run(["doveadm", "-c", dovecot.configPath, ...save], { input: LARGE });
  }
  const top = join(dovecot.home, "Maildir");
  writeTree(top, {
    "new/1700000001.empty": "",
    "Work/new/1700000000.xz": await run(["xz"], { input: LARGE }),
  });
  await run(["chown", "-R", "nobody", top]);
  const fresh = readdirSync(join(top, "Work/new"));
  const starts = fresh.map((name) =>
    readFileSync(join(top, "Work/new", name), "latin1").slice(0, 2),
  );
  expect(starts).toContainValues(["\x1f\x8b", "BZ", "Do", "\x28\xb5", "\xfd7"]);

  expect(await move(server, "import maildir", top)).toMatchObject({ code: 0 });
  await expectSameMail(server, dovecot);
});

test("Dovecot's mbox files give the same answers here", async () => {
  await using dovecot = await startOldServer(
    "mail_location = mbox:~/mail:INBOX=~/mail/inbox\nmbox_lazy_writes = no",
  );
  await using server = await startPillarbox();
  const folders = FOLDERS.filter((name) => name !== "Work");
  await fill(dovecot, folders, [lines("Subject: from", "", "From me", ">From x")]);
  expect(await move(server, "import mbox", join(dovecot.home, "mail"))).toMatchObject({ code: 0 });
  await expectSameMail(server, dovecot, folders);
});

test.each([
  ["maildir", "mail_location = maildir:~/out\nmail_plugins = listescape"],
  ["mbox", "mail_location = mbox:~/out:DIRNAME=mbox:INBOX=~/out/INBOX/mbox"],
])("Dovecot serves our export as %s with the same UIDs and flags", async (format, settings) => {
  await using dovecot = await startOldServer(settings);
  await using server = await startPillarbox(POP3_LISTENERS);
  const folders = [...FOLDERS, "v1.0"];
  await fill(server, folders);
  await sendMail(server.port("smtp"), { content: lines("Subject: delivered", "", "Hi.") });
  const top = join(dovecot.home, "out");
  mkdirSync(top, { recursive: true });
  await run(["chown", "-R", "nobody:nogroup", dovecot.home]);
  expect(await move(server, `export ${format}`, top)).toMatchObject({ code: 0 });
  await expectSameMail(dovecot, server, folders);
  expect(await pop3Answers(dovecot)).toEqual(await pop3Answers(server));
});

test("root reads private files, follows no user's link, and leaves nothing of root's", async () => {
  using folder = serverFolder();
  const server = { configPath: folder.join("config.toml") };
  writeFileSync(server.configPath, testConfig(), { mode: 0o600 });
  mkdirSync(folder.join("data"));
  chownSync(folder.join("data"), NOBODY, NOBODY);
  const closed = writeTree(folder.join("closed"), {
    "other/cur/1.a:2,": mail("of another user"),
    "home/Maildir/cur/1.large:2,": LARGE,
    "home/Maildir/cur/2.packed:2,": await run(["bzip2"], { input: mail("packed") }),
  });
  await run(["chown", "-R", "4242", `${closed}/home`]);
  chmodSync(closed, 0o700);
  linkSync(`${closed}/other/cur/1.a:2,`, `${closed}/home/Maildir/cur/3.hard:2,`);
  symlinkSync(`${closed}/other/cur/1.a:2,`, `${closed}/home/Maildir/cur/4.soft:2,`);
  symlinkSync(`${closed}/other`, `${closed}/home/Linked`);

  const { stdout, stderr } = await move(server, "import maildir", `${closed}/home/Maildir`);
  expect(stdout).toBe("INBOX: 2 added, 2 failed; it holds 2 messages.\n");
  expect(stderr).toMatch(/3.hard.*hard link.*\n.*4.soft.*symbolic link/);
  expect((await move(server, "import maildir", `${closed}/home/Linked`)).stderr).toContain(
    "not theirs",
  );
  expect(await run(["find", folder.join("data"), "!", "-uid", `${NOBODY}`])).toBe("");

  expect(await move(server, "export maildir", `${closed}/out`)).toMatchObject({ code: 0 });
  expect(statSync(`${closed}/out/dovecot-uidlist`)).toMatchObject({ uid: 0, mode: 0o100600 });
});
