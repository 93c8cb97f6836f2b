// One mbox file as a source: of one folder or, with Gmail's labels, of several.
import { parseHeaderDate } from "../../message/dates.ts";
import { firstValue } from "../../message/header.ts";
import type { Flags } from "../../store/mail/flags.ts";
import { GarbageMeter } from "../mail/garbage.ts";
import type { OpenFile } from "../mail/open-file.ts";
import { isUid, type SourceFolder, type SourceMessage } from "../mail/source.ts";
import {
  MOZILLA_FIELD,
  readMozillaStatus,
  readStatus,
  STATE_FIELD,
  withoutFields,
} from "./fields.ts";
import { dateOfFromLine, OUR_SENDER } from "./from-line.ts";
import { type FolderFor, readLabels } from "./labels.ts";
import { FromQuoting } from "./quoting.ts";
import { type Head, readHead, type Span, scanMbox } from "./scan.ts";

/** The first message decides, so that no later one can pass for more than it is. */
type Dialect = "plain" | "dovecot" | "pillarbox" | "thunderbird" | "takeout";

interface MboxMessage extends SourceMessage {
  readonly start: number;
  readonly end: number;
  readonly receivedAt: number;
  readonly isQuoted: boolean;
}

export interface Destination {
  readonly name: string;
  /** Absent: labels choose no folders. */
  readonly folderFor?: FolderFor;
}

/** These change with a message's flags, so they are no part of what it is known by. */
const CHANGING = [STATE_FIELD, MOZILLA_FIELD, /^X-Gmail-Labels$/i];

function uidSpaceOf({ fields }: Span): SourceFolder["uids"] {
  const base = firstValue(fields, "x-imapbase") ?? firstValue(fields, "x-imap") ?? "";
  const [uidValidity = 0, lastUid = Number.NaN] = base.split(/\s+/).map(Number);
  return isUid(uidValidity) && isUid(lastUid + 1)
    ? { uidValidity, uidNext: lastUid + 1 }
    : undefined;
}

function dialectOf(first: Span): Dialect {
  const has = (name: string): boolean => firstValue(first.fields, name) !== undefined;
  if (first.fromLine.startsWith(`From ${OUR_SENDER} `)) return "pillarbox";
  if (uidSpaceOf(first)) return "dovecot";
  if (has("x-mozilla-status")) return "thunderbird";
  return has("x-gm-thrid") || has("x-gmail-labels") ? "takeout" : "plain";
}

function startHash({ header }: Head): Bun.CryptoHasher {
  return new Bun.CryptoHasher("sha256").update(withoutFields(header, ...CHANGING));
}

function finishHash(hash: Bun.CryptoHasher): string {
  return hash.digest().toString("base64url", 0, 16);
}

function dateOf({ fromLine, fields }: Span): number | undefined {
  return dateOfFromLine(fromLine) ?? parseHeaderDate(firstValue(fields, "date") ?? "")?.time;
}

export class MboxFile {
  /** Thunderbird's deleted messages, which are passed over. */
  deleted = 0;
  /** The messages that may each be more than one, and the first place that suggests it. */
  doubtful?: { count: number; readonly first: number };
  private dialect?: Dialect;
  private uids: SourceFolder["uids"];
  private lastUid = 0;
  private readonly byFolder = new Map<string, MboxMessage[]>();
  private readonly timesSeen = new Map<string, number>();

  constructor(
    private readonly file: OpenFile,
    private readonly path: string,
    private readonly destination: Destination,
  ) {}

  /** Reads the whole file once, from its first From line. */
  readFolders(first: number): SourceFolder<MboxMessage>[] {
    const garbage = new GarbageMeter();
    for (const span of scanMbox(this.file, first)) {
      garbage.noteMessage(span.end - span.start);
      this.dialect ??= dialectOf(span);
      if (span.doubtfulAt !== undefined) {
        this.doubtful ??= { count: 0, first: span.doubtfulAt };
        this.doubtful.count++;
      }
      if (span.start === first) this.uids = uidSpaceOf(span);
      // Dovecot and UW-IMAP keep a folder's state in a first message that is not mail.
      const isPseudo = span.start === first && this.uids && firstValue(span.fields, "x-imap");
      if (!isPseudo) this.add(span);
    }
    this.timesSeen.clear();
    if (this.byFolder.size === 0) this.byFolder.set(this.destination.name, []);
    return [...this.byFolder].map(([name, messages]) => ({
      origin: `mbox ${name}`,
      name,
      uids: this.uids,
      messages,
      open: (message) => ({
        receivedAt: message.receivedAt,
        chunks: this.read(message),
        [Symbol.dispose]: () => {},
      }),
      locate: ({ start }) => `${this.path}, at byte ${start}`,
    }));
  }

  private stateOf({ fields }: Span): (Flags & { folders?: string[] }) | undefined {
    if (this.dialect === "thunderbird") return readMozillaStatus(fields);
    if (this.dialect !== "takeout") return readStatus(fields);
    const { name, folderFor } = this.destination;
    const state = readLabels(firstValue(fields, "x-gmail-labels") ?? "", folderFor ?? (() => name));
    return folderFor ? state : { ...state, folders: [name] };
  }

  /** Mail that was appended since Dovecot last wrote the file has none, whatever it claims. */
  private uidOf({ fields }: Span): number | undefined {
    const uid = Number(firstValue(fields, "x-uid"));
    if (!isUid(uid) || uid <= this.lastUid || uid >= (this.uids?.uidNext ?? 0)) return undefined;
    this.lastUid = uid;
    return uid;
  }

  /** A hash of the content, and after it a count, for a message that is in the file again. */
  private keyOf(span: Span): string {
    const hash = startHash(span);
    for (const chunk of this.file.chunks(span.restStart, span.end)) hash.update(chunk);
    const digest = finishHash(hash);
    const times = this.timesSeen.get(digest) ?? 0;
    this.timesSeen.set(digest, times + 1);
    return times === 0 ? digest : `${digest} ${times}`;
  }

  private add(span: Span): void {
    const state = this.stateOf(span);
    if (!state) {
      this.deleted++;
      return;
    }
    const message: MboxMessage = {
      key: this.keyOf(span),
      uid: this.uidOf(span),
      flags: state.flags,
      // A copy, because a slice would keep the whole header in memory.
      keywords: state.keywords && Buffer.from(state.keywords).toString(),
      start: span.start,
      end: span.end,
      receivedAt: dateOf(span) ?? Math.floor(this.file.stats.mtimeMs),
      // Dovecot serves ">From " as it finds it, and its clients must see the same bytes here.
      isQuoted: this.dialect !== "dovecot" && !(this.dialect === "plain" && span.isCounted),
    };
    for (const name of state.folders ?? [this.destination.name]) {
      const messages = this.byFolder.get(name) ?? [];
      this.byFolder.set(name, messages);
      messages.push(message);
    }
  }

  private *read({ key, start, end, isQuoted }: MboxMessage): Generator<Buffer> {
    const head = readHead(this.file, start, end);
    const hidden = this.dialect === "thunderbird" ? [STATE_FIELD, MOZILLA_FIELD] : [STATE_FIELD];
    const quoting = isQuoted ? new FromQuoting("unquote") : undefined;
    const bytesOf = (text: string): Buffer => Buffer.from(quoting?.write(text) ?? text, "latin1");
    const hash = startHash(head);
    yield bytesOf(withoutFields(head.header, ...hidden));
    for (const chunk of this.file.chunks(head.restStart, end)) {
      hash.update(chunk);
      yield bytesOf(chunk.toString("latin1"));
    }
    yield Buffer.from(quoting?.end() ?? "", "latin1");
    if (!key.startsWith(finishHash(hash))) throw new Error("the file has changed; run this again");
  }
}
