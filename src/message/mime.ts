// Finds the parts of a message as it streams by (RFC 2046 §5). Every input has a structure: what
// is broken, or lies past a limit, is left as the content of the part around it.
import { type AddressListEntry, parseAddressList } from "./address-list.ts";
import { type ContentFields, findParameter, readContentFields } from "./content-fields.ts";
import { fieldValues, firstValue, type HeaderField, parseHeader } from "./header.ts";

/** The fields that clients list messages by (RFC 3501 §7.4.2), as byte strings. */
export interface Envelope {
  date?: string;
  subject?: string;
  from?: AddressListEntry[];
  sender?: AddressListEntry[];
  replyTo?: AddressListEntry[];
  to?: AddressListEntry[];
  cc?: AddressListEntry[];
  bcc?: AddressListEntry[];
  inReplyTo?: string;
  messageId?: string;
  /** No part of IMAP's ENVELOPE. It is here so that THREAD reads no bodies. */
  references?: string;
}

/** In one field. */
const MAX_ADDRESSES = 2000;

/** What is left for the envelopes of one message. Each address is stored, at some 30 bytes. */
interface AddressBudget {
  addresses: number;
  /** Of the fields that they are read from. */
  bytes: number;
}

function readEnvelope(fields: readonly HeaderField[], budget: AddressBudget): Envelope {
  const addresses = (name: string): AddressListEntry[] | undefined => {
    const entries: AddressListEntry[] = [];
    let room = Math.min(budget.addresses, MAX_ADDRESSES);
    for (const value of fieldValues(fields, name)) {
      const text = value.slice(0, room > 0 ? budget.bytes : 0);
      budget.bytes -= text.length;
      for (const entry of parseAddressList(text, room)) {
        const count = "group" in entry ? 1 + entry.members.length : 1;
        room -= count;
        budget.addresses -= count;
        entries.push(entry);
      }
    }
    return entries.length > 0 ? entries : undefined;
  };
  return {
    date: firstValue(fields, "date"),
    subject: firstValue(fields, "subject"),
    from: addresses("from"),
    sender: addresses("sender"),
    replyTo: addresses("reply-to"),
    to: addresses("to"),
    cc: addresses("cc"),
    bcc: addresses("bcc"),
    inReplyTo: firstValue(fields, "in-reply-to"),
    messageId: firstValue(fields, "message-id"),
    references: firstValue(fields, "references"),
  };
}

export interface MimePart extends ContentFields {
  /** Byte offsets into the whole message. The header includes the empty line that ends it. */
  start: number;
  bodyStart: number;
  end: number;
  /** Line ends in the part's body. */
  lines: number;
  /** On the outermost part, and on the one inside a message/rfc822. */
  envelope?: Envelope;
  /** The parts of a multipart, or the one message inside a message/rfc822. */
  parts?: MimePart[];
}

interface OpenPart {
  readonly start: number;
  readonly parent?: MimePart;
  /** The wanted fields so far; dropped once `part` is set. */
  header: string;
  fieldCount: number;
  inWantedField?: boolean;
  part?: MimePart;
  linesBeforeBody: number;
  /** `--boundary`, until the closing one is seen. */
  delimiter?: string;
}

const MAX_DEPTH = 50;
const MAX_PARTS = 5000;
/** Those that a part's content fields and its envelope are read from. */
const WANTED_FIELD =
  /^(?:content-[\w-]+|date|subject|from|sender|reply-to|to|b?cc|in-reply-to|message-id|references)[ \t]*:/i;
/** Of wanted fields: in one header, and in all of a message together. The rest are passed over. */
const MAX_FIELDS = 5000;
const MAX_HEADER_BYTES = 1024 * 1024;
/** RFC 2046 §5.1.1 allows 70. */
const MAX_BOUNDARY_LENGTH = 250;
const LINE_START_LENGTH = MAX_BOUNDARY_LENGTH + "----".length;

const LF = 0x0a;
const CR = 0x0d;
const DASH = 0x2d;

function holdsMessage({ type, subtype }: ContentFields): boolean {
  return type === "message" && subtype === "rfc822";
}

export class MimeParser {
  private readonly open: OpenPart[] = [];
  private root?: MimePart;
  private partCount = 0;
  private headerBudget = MAX_HEADER_BYTES;
  private readonly addressBudget = { addresses: 6 * MAX_ADDRESSES, bytes: 256 * 1024 };

  private offset = 0;
  private lineCount = 0;
  private lineStart = 0;
  /** As much of the current line as can matter. */
  private line = "";
  private previousLineEndLength = 0;
  private lastByte = 0;

  constructor() {
    this.openPart(undefined);
  }

  write(chunk: Buffer): void {
    let at = 0;
    while (at < chunk.length) {
      const lineFeed = chunk.indexOf(LF, at);
      const end = lineFeed < 0 ? chunk.length : lineFeed + 1;
      this.keepLineText(chunk, at, end);
      this.offset += end - at;
      if (lineFeed >= 0) {
        const before = lineFeed > 0 ? chunk[lineFeed - 1] : this.lastByte;
        this.endLine(before === CR ? 2 : 1);
      }
      at = end;
    }
    this.lastByte = chunk.at(-1) ?? this.lastByte;
  }

  end(): MimePart {
    if (this.offset > this.lineStart) this.endLine(0);
    this.closeParts(0, this.offset, this.lineCount);
    return this.root as MimePart;
  }

  private keepLineText(chunk: Buffer, from: number, to: number): void {
    const inHeader = this.open.at(-1)?.part === undefined;
    const mayBeDelimiter = this.offset === this.lineStart ? chunk[from] === DASH : this.line !== "";
    if (!inHeader && !mayBeDelimiter) return;
    const wanted = Math.max(LINE_START_LENGTH, inHeader ? this.headerBudget : 0);
    const room = wanted - this.line.length;
    if (room > 0) this.line += chunk.toString("latin1", from, Math.min(to, from + room));
  }

  private endLine(lineEndLength: number): void {
    const linesBefore = this.lineCount;
    if (lineEndLength > 0) this.lineCount++;
    const current = this.open.at(-1);
    const wasDelimiter = this.line.startsWith("--") && this.takeDelimiter(linesBefore);
    if (!wasDelimiter && current && !current.part) this.takeHeaderLine(current);
    this.line = "";
    this.lineStart = this.offset;
    this.previousLineEndLength = lineEndLength;
  }

  private takeHeaderLine(current: OpenPart): void {
    const { line } = this;
    if (line === "\r\n" || line === "\n") {
      this.endHeader(current, this.offset);
      return;
    }
    if (line[0] !== " " && line[0] !== "\t") {
      current.inWantedField = WANTED_FIELD.test(line) && ++current.fieldCount <= MAX_FIELDS;
    }
    if (!current.inWantedField || this.headerBudget <= 0) return;
    current.header += line;
    this.headerBudget -= line.length;
  }

  /** The longest match wins, because one boundary may be the start of another. */
  private findDelimiterOwner(): number {
    let owner = -1;
    let longest = 0;
    for (let depth = 0; depth < this.open.length; depth++) {
      const delimiter = this.open[depth]?.delimiter;
      if (delimiter && delimiter.length >= longest && this.line.startsWith(delimiter)) {
        owner = depth;
        longest = delimiter.length;
      }
    }
    return owner;
  }

  private takeDelimiter(linesBefore: number): boolean {
    const depth = this.findDelimiterOwner();
    const multipart = this.open[depth];
    if (!multipart?.delimiter) return false;
    const closes = this.line.startsWith("--", multipart.delimiter.length);
    if (!closes && this.partCount >= MAX_PARTS) return false;

    // The line end before a delimiter belongs to the delimiter (RFC 2046 §5.1.1).
    this.closeParts(depth + 1, this.lineStart - this.previousLineEndLength, linesBefore - 1);
    if (closes) multipart.delimiter = undefined;
    else this.openPart(multipart.part);
    return true;
  }

  private openPart(parent: MimePart | undefined, start = this.offset): void {
    this.partCount++;
    this.open.push({ start, parent, header: "", fieldCount: 0, linesBeforeBody: 0 });
  }

  private endHeader(current: OpenPart, bodyStart: number): void {
    const { parent, start } = current;
    const fields = parseHeader(current.header);
    const content = readContentFields(fields, parent?.subtype === "digest");
    const part: MimePart = { ...content, start, bodyStart, end: bodyStart, lines: 0 };
    if (!parent || holdsMessage(parent)) part.envelope = readEnvelope(fields, this.addressBudget);
    if (parent) parent.parts?.push(part);
    else this.root = part;
    current.part = part;
    current.header = "";
    current.linesBeforeBody = this.lineCount;
    if (part.type === "multipart" || holdsMessage(part)) this.openContainer(current, part);
  }

  private openContainer(current: OpenPart, part: MimePart): void {
    if (this.open.length >= MAX_DEPTH || this.partCount >= MAX_PARTS) {
      part.type = "application";
      part.subtype = "octet-stream";
      return;
    }
    part.parts = [];
    if (holdsMessage(part)) {
      this.openPart(part, part.bodyStart);
      return;
    }
    const boundary = findParameter(part.parameters, "boundary");
    if (boundary) current.delimiter = `--${boundary.slice(0, MAX_BOUNDARY_LENGTH)}`;
  }

  /** Ends every part from `depth` inwards. */
  private closeParts(depth: number, offset: number, lineCount: number): void {
    let end = offset;
    while (this.open.length > depth) {
      const current = this.open.at(-1) as OpenPart;
      if (!current.part) {
        this.endHeader(current, Math.max(end, current.start));
        continue;
      }
      end = Math.max(end, current.part.bodyStart);
      current.part.end = end;
      // A header keeps its last line end even before a delimiter, and so do the parts around it.
      const lines = end > offset ? lineCount + 1 : lineCount;
      current.part.lines = Math.max(0, lines - current.linesBeforeBody);
      this.open.pop();
    }
  }
}

/** For a message that is at hand and not stored. A stored one has its structure with it. */
export function parseStructure(message: Buffer): MimePart {
  const parser = new MimeParser();
  parser.write(message);
  return parser.end();
}
