// One folder of a Maildir as a source. Dovecot may still be serving it, and renaming its files.
import { systemReason } from "../../config/text-file.ts";
import { errorCode } from "../../log/logger.ts";
import { unpacked } from "../mail/compressed.ts";
import type { Directory } from "../mail/directory.ts";
import { GarbageMeter } from "../mail/garbage.ts";
import type { OpenFile } from "../mail/open-file.ts";
import {
  type Content,
  type Report,
  type SourceFolder,
  type SourceMessage,
  shortKey,
} from "../mail/source.ts";
import { flagsOfName, parseKeywords } from "./flags.ts";
import { baseName, readUidList, type UidList } from "./uidlist.ts";

interface MaildirMessage extends SourceMessage {
  uid?: number;
  uidl?: string;
  readonly directory: Directory;
  readonly file: string;
}

const UID_LISTS = ["dovecot-uidlist", "courierimapuiddb"];
const MAX_KEYWORDS_BYTES = 1024 * 1024;
const MAX_SEARCHES = 3;

/** Names begin with the time of delivery. */
function byUidThenAge(one: MaildirMessage, other: MaildirMessage): number {
  const rank = ({ uid }: MaildirMessage): number => uid ?? 2 ** 32;
  const time = ({ file }: MaildirMessage): number => Number.parseInt(file, 10) || 0;
  return rank(one) - rank(other) || time(one) - time(other) || (one.file < other.file ? -1 : 1);
}

function explain<Result>(name: string, read: () => Result): Result {
  try {
    return read();
  } catch (cause) {
    throw new Error(`${name}: ${systemReason(cause)}; mend it or move it away`, { cause });
  }
}

export class MaildirFolder implements SourceFolder<MaildirMessage>, Disposable {
  readonly uids?: UidList;
  readonly messages: MaildirMessage[];
  private readonly garbage = new GarbageMeter();
  private readonly opened: DisposableStack;
  private readonly cur?: Directory;
  private renamed?: { readonly asOf?: number; readonly files: Map<string, string> };

  constructor(
    private readonly top: Directory,
    readonly origin: string,
    readonly name: string,
    report: Report,
  ) {
    using opened = new DisposableStack();
    const [fresh, cur] = ["new", "cur"].map((part) =>
      top.stat(part) ? opened.use(explain(part, () => top.child(part))) : undefined,
    );
    this.cur = cur;
    // Files move from new/ to cur/, and get their UID after they appear. This order misses neither.
    const found = this.listFiles([fresh, cur].filter((directory) => directory !== undefined));
    this.uids = this.assignUids(found, report);
    this.messages = [...found.values()].sort(byUidThenAge);
    this.opened = opened.move();
  }

  open(message: MaildirMessage): Content | undefined {
    const file = this.find(message);
    if (!file) return undefined;
    return {
      receivedAt: Math.floor(file.stats.mtimeMs / 1000) * 1000,
      chunks: unpacked(file),
      [Symbol.dispose]: () => file[Symbol.dispose](),
    };
  }

  locate({ directory, file }: MaildirMessage): string {
    return directory.pathOf(file);
  }

  [Symbol.dispose](): void {
    this.opened.dispose();
  }

  /** By key. */
  private listFiles(directories: Directory[]): Map<string, MaildirMessage> {
    const list = explain("dovecot-keywords", () =>
      this.top.readFile("dovecot-keywords", MAX_KEYWORDS_BYTES),
    );
    const letters = parseKeywords(list?.toString("latin1") ?? "");
    const found = new Map<string, MaildirMessage>();
    for (const directory of directories) {
      for (const file of directory.list().sort()) {
        if (file.startsWith(".")) continue;
        this.garbage.noteMessage(0);
        let key = shortKey(baseName(file));
        const namesake = found.get(key);
        const inode = namesake?.directory.stat(namesake.file)?.ino;
        // Two files with one name are two messages, unless the first was only just moved.
        if (inode !== undefined && inode !== directory.stat(file)?.ino) {
          while (found.has(key)) key = shortKey(key);
        }
        const { flags, keywords } = flagsOfName(file, letters);
        found.set(key, { key, flags, keywords, directory, file, uid: undefined, uidl: undefined });
      }
    }
    return found;
  }

  /** A list that cannot be read stops the folder: its UIDs could not be brought later. */
  private assignUids(found: Map<string, MaildirMessage>, report: Report): UidList | undefined {
    const name = UID_LISTS.find((name) => this.top.stat(name));
    if (!name) return undefined;
    const list = explain(name, () => {
      using file = this.top.openFile(name);
      return readUidList(file.chunks(), (base, listed) => {
        this.garbage.noteMessage(0);
        const message = found.get(shortKey(base));
        if (message) Object.assign(message, listed);
      });
    });
    if (list?.badLines) {
      report.note(`${this.top.pathOf(name)}: damaged lines were passed over: ${list.badLines}.`);
    }
    return list;
  }

  private find({ directory, file }: MaildirMessage): OpenFile | undefined {
    for (let searches = 0, place = directory, name = file; ; searches++) {
      try {
        return place.openFile(name);
      } catch (error) {
        if (errorCode(error) !== "ENOENT" || searches === MAX_SEARCHES) throw error;
      }
      if (!this.cur) return undefined;
      const asOf = this.cur.stat(".")?.ctimeMs;
      if (!this.renamed || this.renamed.asOf !== asOf) {
        const files = new Map(this.cur.list().map((name) => [baseName(name), name]));
        this.renamed = { asOf, files };
      }
      const newName = this.renamed.files.get(baseName(file));
      if (newName === undefined) return undefined;
      [place, name] = [this.cur, newName];
    }
  }
}
