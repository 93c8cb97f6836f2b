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

/** Indexes and settings that mail programs keep beside the mail. A folder may have such a name. */
const SIDE_FILE = /^\.|\.(?:msf|dat|html|json|lock|plist)$|^table_of_contents$/;
/** Dovecot's indexes, and the copies that Thunderbird makes for the system's search. */
const SIDE_DIRECTORY = /^\.|\.mozmsgs$/;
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
  if (mbox.deleted > 0) {
    report.note(`${path}: passed over as deleted in Thunderbird: ${mbox.deleted}.`);
  }
  if (mbox.doubtful) {
    const { count, first } = mbox.doubtful;
    const what = 'messages with a "From " line that has no known date, and was taken as text';
    report.note(`${path}: ${what}: ${count}, the first at byte ${first}.`);
  }
  return folders;
}

function holdsMail(directory: Directory, name: string): boolean {
  try {
    using file = directory.openFile(name);
    return (findFirstMessage(file) ?? file.stats.size) < file.stats.size;
  } catch {
    return false;
  }
}

export function* mboxFolders(
  directory: Directory,
  search: MboxSearch,
  above: readonly string[] = [],
): Generator<SourceFolder> {
  const { report, folder, folderFor } = search;
  for (const name of attempt(report, directory.path, () => directory.list().sort()) ?? []) {
    const place = directory.pathOf(name);
    const path = [...above, name];
    if (attempt(report, place, () => directory.stat(name))?.isDirectory()) {
      if (SIDE_DIRECTORY.test(name)) continue;
      if (path.length > MAX_DEPTH) {
        report.problem(`${place}: it lies more than ${MAX_DEPTH} levels deep`);
        continue;
      }
      using child = attempt(report, place, () => directory.child(name));
      if (child) yield* mboxFolders(child, search, path);
      continue;
    }
    if (SIDE_FILE.test(name) && !holdsMail(directory, name)) continue;
    // It may as well be what an editor or rsync has left of another folder.
    if (name.startsWith(".")) {
      report.problem(`${place}: it holds mail, but is hidden; import it by itself`);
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
