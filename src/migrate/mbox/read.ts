// Finds the mbox files under a path, as Dovecot, Thunderbird, Apple Mail and our export lay them out.
import { isCompressed } from "../mail/compressed.ts";
import type { Directory } from "../mail/directory.ts";
import { mailboxNameOf } from "../mail/names.ts";
import type { OpenFile } from "../mail/open-file.ts";
import { attempt, type Report, type SourceFolder } from "../mail/source.ts";
import { type Destination, MboxFile } from "./file.ts";
import type { FolderFor } from "./labels.ts";
import { findFirstMessage } from "./scan.ts";

/** In a directory of its own, a file of this name holds that folder's mail. */
export const MBOX_FILE = "mbox";

/** Indexes and settings that mail programs keep beside the mail. */
const NOT_MAIL = /^\.|\.(?:msf|dat|html|json|lock|plist|mozmsgs)$|^table_of_contents$/;
const MAX_DEPTH = 32;

export interface MboxSearch {
  readonly report: Report;
  readonly folderFor: FolderFor;
  /** The folder for one file, or the one to put a directory's folders below. */
  readonly folder?: string;
}

export function nameOfPath(path: readonly string[]): string {
  const levels = path.length > 1 && path.at(-1) === MBOX_FILE ? path.slice(0, -1) : path;
  return mailboxNameOf(levels.map((level) => level.replace(/(?<=.)\.(?:sbd|mbox|mbx)$/i, "")));
}

function whyNoMbox(file: OpenFile): string {
  if (isCompressed(file)) return "it is compressed; unpack it first";
  const start = file.read(0, 4).toString("latin1");
  if (start.startsWith("PK")) return "it is a ZIP archive; unpack it first";
  if (/^(?:\xff\xfe|\xfe\xff)/.test(start)) return "it was saved as UTF-16, which no mbox is";
  return 'it is no mbox: it does not begin with a "From " line';
}

/** The folders can be read for as long as `file` is open. */
export function readMbox(
  file: OpenFile,
  path: string,
  destination: Destination,
  report: Report,
): SourceFolder[] {
  const first = findFirstMessage(file);
  if (first === undefined) throw new Error(whyNoMbox(file));
  const mbox = new MboxFile(file, path, destination);
  const folders = mbox.readFolders(first);
  const { size, mtimeMs } = file.currentStats();
  if (size !== file.stats.size || mtimeMs !== file.stats.mtimeMs) {
    throw new Error("it is being written to; run this again");
  }
  if (mbox.deleted > 0)
    report.note(`${path}: passed over as deleted in Thunderbird: ${mbox.deleted}.`);
  return folders;
}

export function* mboxFolders(
  directory: Directory,
  search: MboxSearch,
  above: readonly string[] = [],
): Generator<SourceFolder> {
  const { report, folder, folderFor } = search;
  for (const name of attempt(report, directory.path, () => directory.list().sort()) ?? []) {
    if (NOT_MAIL.test(name)) continue;
    const place = directory.pathOf(name);
    const path = [...above, name];
    if (attempt(report, place, () => directory.stat(name))?.isDirectory()) {
      if (path.length > MAX_DEPTH) throw new Error(`${place} lies over ${MAX_DEPTH} levels deep`);
      using child = attempt(report, place, () => directory.child(name));
      if (child) yield* mboxFolders(child, search, path);
      continue;
    }
    using file = attempt(report, place, () => directory.openFile(name));
    if (!file) continue;
    const destination = folder
      ? { name: `${folder}/${nameOfPath(path)}` }
      : { name: nameOfPath(path), folderFor };
    yield* attempt(report, place, () => readMbox(file, place, destination, report)) ?? [];
  }
}
