import { statSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { Directory } from "../../import/mail/directory.ts";
import { joinLevels } from "../../import/mail/names.ts";
import { attempt, type SourceFolder } from "../../import/mail/source.ts";
import {
  MAX_SUBSCRIPTIONS_BYTES,
  parseSubscriptions,
  subscribe,
} from "../../import/mail/subscriptions.ts";
import type { FolderFor } from "../../import/mbox/labels.ts";
import {
  MBOX_FILE,
  type MboxSearch,
  mboxFolders,
  nameOfPath,
  readMbox,
} from "../../import/mbox/read.ts";
import { toByteString } from "../../message/header.ts";
import type { Command } from "../command.ts";
import { importFolders, JSON_FLAG, type Move, moveMail, openGiven } from "../moving-mail.ts";

async function specialFolders({ store, account }: Move): Promise<FolderFor> {
  const mailboxes = await store.read("listMailboxes", await store.write("ensureAccount", account));
  return (use) => mailboxes.find(({ specialUse }) => specialUse === use)?.name ?? use.slice(1);
}

/** A spool file is named after its user. */
function folderOfFile(path: string, account: string): string {
  const name = basename(basename(path) === MBOX_FILE ? dirname(path) : path);
  const isSpool = /^\/var(?:\/spool)?\/mail$/.test(dirname(path)) || account.startsWith(`${name}@`);
  return isSpool ? "INBOX" : nameOfPath([toByteString(name)]);
}

/** With no list of subscriptions to go by, each folder gets one, or some clients would hide it. */
async function importAndSubscribe(
  move: Move,
  folders: Iterable<SourceFolder>,
  listed?: string[],
): Promise<void> {
  const names = await importFolders(move, folders);
  await subscribe(move, listed ?? names);
}

async function importDirectory(move: Move, path: string, search: MboxSearch): Promise<void> {
  using top = openGiven(path, "noInput", () => Directory.open(move.rights, path));
  const list = attempt(move.report, top.pathOf(".subscriptions"), () =>
    top.readFile(".subscriptions", MAX_SUBSCRIPTIONS_BYTES),
  );
  const listed = list && !search.folder ? parseSubscriptions(list, "/") : undefined;
  await importAndSubscribe(move, mboxFolders(top, search), listed);
}

async function importFile(move: Move, path: string, search: MboxSearch): Promise<void> {
  using file = openGiven(path, "noInput", () => {
    using parent = Directory.open(move.rights, dirname(path));
    return parent.openNamedFile(toByteString(basename(path)));
  });
  const { folder, folderFor, report } = search;
  const destination = folder
    ? { name: folder }
    : { name: folderOfFile(path, move.account), folderFor };
  const folders = openGiven(path, "dataError", () => readMbox(file, path, destination, report));
  await importAndSubscribe(move, folders);
}

export const command: Command = {
  summary: "Bring in an mbox file, or a directory of them",
  details:
    "A file goes to the folder of its name, a spool file to INBOX, and Google Takeout's by its labels.",
  operands: ["ADDRESS", "PATH"],
  flags: {
    "--folder": { help: "Put a file into this folder, or a directory below it", value: "NAME" },
    ...JSON_FLAG,
  },
  example: "pillarbox import mbox alice@example.org /var/mail/alice",
  run: (invocation) =>
    moveMail(invocation, async (move) => {
      const path = resolve(invocation.operands[1] ?? "");
      const given = invocation.flags.get("--folder");
      const folder = given && joinLevels(given.split("/"));
      const stats = openGiven(path, "noInput", () => move.rights.use(() => statSync(path)));
      const search = { folder, folderFor: await specialFolders(move), report: move.report };
      await (stats.isDirectory() ? importDirectory : importFile)(move, path, search);
    }),
};
