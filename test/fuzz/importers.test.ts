// Damaged mail files, imported in this process. Damage is reported, and never ends the import.

import { afterAll, expect } from "bun:test";
import { importFolder } from "../../src/import/importer.ts";
import { maildirFolders, maildirSubscriptions } from "../../src/import/maildir.ts";
import { mboxFolders } from "../../src/import/mbox.ts";
import { currentPrivileges, Directory } from "../../src/mail-files/directory.ts";
import { openAccountAsAdmin } from "../../src/mailbox/account.ts";
import { StoreRefusal } from "../../src/store/errors.ts";
import { mail, writeTree } from "../import/support.ts";
import { scratchFolder } from "../support/folder.ts";
import { startTestServer } from "../support/server.ts";
import { fuzz } from "./harness.ts";

const server = await startTestServer();
afterAll(() => server[Symbol.asyncDispose]());

const report = {
  problem: (text: string) => expect(text).not.toMatch(/undefined|is not a function|constraint/),
  note() {},
  progress() {},
};
let imports = 0;

async function importTree(files: Record<string, string>, findFolders) {
  using folder = scratchFolder();
  using top = Directory.open(currentPrivileges(), writeTree(folder.path, files));
  // A new account each time, because only a first import keeps the UIDs that it reads.
  const account = await openAccountAsAdmin(server.store, `user${imports++}@example.org`);
  for (const source of findFolders(top)) {
    await importFolder({ account, minFreeSpace: 0, report }, source).catch((error) =>
      expect(error).toBeInstanceOf(StoreRefusal),
    );
  }
}

const MAILDIR = {
  "dovecot-uidlist": "3 V77 N9 G0123\n3 W22 Pold-3 :1.a,S=19\n5 :2.b:2,\n",
  "dovecot-keywords": "0 $Work\n1 Later\n",
  subscriptions: "V\t2\n\nWork\tEntw&APw-rfe\n",
  "cur/1.a,S=19:2,Sa": mail("a"),
  "cur/2.b:2,FRb": mail("b"),
};

const maildirFile = (name: string, ...samples: string[]) => ({
  samples,
  rounds: 30,
  run: (input: string) =>
    importTree({ ...MAILDIR, [name]: input }, (top: Directory) => {
      maildirSubscriptions(top, report);
      return maildirFolders(top, report);
    }),
});

const FROM = "From bob@example.org Sun Sep  9 01:46:40 +0000 2001\n";
const MBOXES = [
  `${FROM}X-IMAPbase: 77 9 one\nX-UID: 3\nStatus: RO\nX-Keywords: one\nContent-Length: 8\n\n>From a\n`,
  'From 17@xxx Sun Sep 09 01:46:40 +0000 2001\nX-GM-THRID: 1\nX-Gmail-Labels: Sent,"a,b",c/d\n\nHi\n',
  "From - Sun Sep 09 01:46:40 2001\r\nX-Mozilla-Status: 1003\r\nX-Mozilla-Keys: $label1\r\n\r\nHi\r\n",
].map((entry) => `${entry}\n${entry}`);

const text = (bytes: Uint8Array) => Buffer.from(bytes).toString("latin1");
const LZ4 = "Dovecot-LZ4\x0d\x2a\x9b\xc5\0\x01\0\0\0\0\0\x0e\x44A: b\x01\0\x60\n\nHi.\n";

fuzz({
  mbox: {
    samples: MBOXES,
    rounds: 100,
    run: (input) =>
      importTree({ Work: input }, (top: Directory) =>
        mboxFolders(top, { report, folderFor: (use) => use.slice(1) }),
      ),
  },
  "a Maildir's UID list": maildirFile("dovecot-uidlist", MAILDIR["dovecot-uidlist"]),
  "a Maildir's keywords": maildirFile("dovecot-keywords", MAILDIR["dovecot-keywords"]),
  "a Maildir's subscriptions": maildirFile("subscriptions", MAILDIR.subscriptions),
  "a compressed message": maildirFile(
    "new/3.c",
    text(Bun.gzipSync(mail("c"))),
    text(Bun.zstdCompressSync(mail("c"))),
    LZ4,
  ),
});
