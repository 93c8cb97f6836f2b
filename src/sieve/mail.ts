// The message as a script sees it. Only its header is held; the rest streams when a test asks, as
// byte strings in UTF-8.

import { inTimeSlices } from "../base/time-slice.ts";
import { findParameter, parseParameterized } from "../message/content-fields.ts";
import { firstValue, type HeaderField, parseHeader, toByteString } from "../message/header.ts";
import { type MimePart, parseStructure } from "../message/mime.ts";
import {
  collectText,
  htmlToText,
  KNOWN_ENCODINGS,
  partBytes,
  partText,
} from "../message/part-text.ts";

export interface MailSource {
  /** Header fields that stand before the stored bytes, as a byte string. */
  readonly trace: string;
  readonly size: number;
  /** Of the stored bytes. */
  structure(): MimePart;
  stream(start?: number, end?: number): AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** Intake takes none that is larger. What lies beyond is left alone, as if it were the body. */
const MAX_HEADER_BYTES = 1024 * 1024;
/** The header of a part is parsed anew for each test. */
const MAX_PART_HEADER_BYTES = 128 * 1024;
const PIECE_BYTES = 16 * 1024;

/** Without the empty line that ends it. */
async function readHeader(
  source: MailSource,
  start: number,
  end: number,
  limit: number,
): Promise<string> {
  let text = "";
  // The last two bytes, where the empty line may have begun. A header starts as if after a line end.
  let tail = "\n";
  for await (const chunk of source.stream(start, Math.min(end, start + limit))) {
    for (let at = 0; at < chunk.length; at += PIECE_BYTES) {
      const piece = chunk.toString("latin1", at, at + PIECE_BYTES);
      const recent = tail + piece;
      text += piece;
      const lineEnd = recent.search(/\n\r?\n/);
      if (lineEnd >= 0) return text.slice(0, text.length - recent.length + lineEnd + 1);
      tail = recent.slice(-2);
    }
  }
  return end - start > limit ? text.slice(0, text.lastIndexOf("\n") + 1) : text;
}

export class Mail {
  private parsed?: MimePart;

  private constructor(
    readonly source: MailSource,
    readonly fields: readonly HeaderField[],
    /** Where the empty line after the header starts in the source. */
    readonly headerEnd: number,
  ) {}

  static async open(source: MailSource): Promise<Mail> {
    const header = await readHeader(source, 0, source.size, MAX_HEADER_BYTES);
    return new Mail(source, parseHeader(source.trace + header), header.length);
  }

  stream(start?: number, end?: number): AsyncIterable<Buffer> {
    return inTimeSlices(this.source.stream(start, end));
  }

  get structure(): MimePart {
    this.parsed ??= this.source.structure();
    return this.parsed;
  }

  async fieldsOf({ start, bodyStart }: MimePart): Promise<HeaderField[]> {
    return parseHeader(await readHeader(this.source, start, bodyStart, MAX_PART_HEADER_BYTES));
  }

  /** The whole message with another header, which is a byte string and comes as one chunk. */
  async *withHeader(header: string): AsyncGenerator<Buffer> {
    yield Buffer.from(header, "latin1");
    yield* this.source.stream(this.headerEnd, this.source.size);
  }

  /** As byte strings. */
  async *raw(start: number, end: number): AsyncGenerator<string> {
    for await (const chunk of this.stream(start, end)) yield chunk.toString("latin1");
  }
}

/** For a message that is not in the store, as in a trial. */
export function sourceOf(bytes: Buffer): MailSource {
  return {
    trace: "",
    size: bytes.length,
    stream: (start, end) => [bytes.subarray(start, end)],
    structure: () => parseStructure(bytes),
  };
}

export type Text = AsyncIterable<string>;

const MAX_EDGE_BYTES = 64 * 1024;

function isHtml({ type, subtype }: MimePart): boolean {
  return ["text/html", "application/xhtml+xml"].includes(`${type}/${subtype}`);
}

export function isText(part: MimePart): boolean {
  return part.type === "text" || isHtml(part);
}

/** RFC 2045 §6.4. The structure reads a broken type or encoding leniently; Dovecot skips the part. */
async function isReadable(mail: Mail, part: MimePart): Promise<boolean> {
  const fields = await mail.fieldsOf(part);
  const hasSlashes = (name: string, count: number): boolean =>
    parseParameterized(firstValue(fields, name) ?? "").value.split("/").length > count;
  const isBroken = hasSlashes("content-type", 2) || hasSlashes("content-transfer-encoding", 1);
  return KNOWN_ENCODINGS.includes(part.encoding) && !isBroken;
}

export async function* decodedText(mail: Mail, part: MimePart, stripsHtml: boolean): Text {
  if (!(await isReadable(mail, part))) return;
  const stored = mail.stream(part.bodyStart, part.end);
  if (!isText(part)) {
    for await (const bytes of partBytes(part, stored)) yield bytes.toString("latin1");
    return;
  }
  const source = partText(part, stored);
  const text = stripsHtml && isHtml(part) ? htmlToText(source, "all-text") : source;
  for await (const piece of text) yield toByteString(piece);
}

async function* prologue(mail: Mail, part: MimePart, delimiter: string): Text {
  const end = part.parts?.[0]?.start ?? part.end;
  const text = await collectText(mail.raw(part.bodyStart, end), MAX_EDGE_BYTES);
  yield text
    .split(delimiter, 1)
    .join("")
    .replace(/\r?\n$/, "");
}

async function* epilogue(mail: Mail, part: MimePart, delimiter: string): Text {
  const start = part.parts?.at(-1)?.end ?? part.end;
  const text = await collectText(mail.raw(start, part.end), MAX_EDGE_BYTES);
  yield (text.split(`${delimiter}--`, 2)[1] ?? "").replace(/^[^\n]*\n?/, "");
}

async function* header(mail: Mail, part: MimePart): Text {
  for (const { raw } of await mail.fieldsOf(part)) yield raw;
}

/** The strings that `body :content` searches in one part (RFC 5173 §5.2). */
export function contentTexts(mail: Mail, part: MimePart): Text[] {
  if (!part.parts) return [decodedText(mail, part, false)];
  if (part.type === "message") return part.parts.map((inner) => header(mail, inner));
  const delimiter = `--${findParameter(part.parameters, "boundary")}`;
  return [prologue(mail, part, delimiter), epilogue(mail, part, delimiter)];
}
