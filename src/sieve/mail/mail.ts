// The message as a script sees it. Only its header is held; the rest streams when a test asks.

import { inTimeSlices } from "../../base/time-slice.ts";
import { type HeaderField, parseHeader } from "../../message/header.ts";
import { MimeParser, type MimePart } from "../../message/mime.ts";

export interface MailSource {
  /** Header fields that stand before the stored bytes, as a byte string. */
  readonly trace: string;
  readonly size: number;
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

/** A part and all within it, in the order of the message. */
export function flattenParts(part: MimePart): MimePart[] {
  return [part, ...(part.parts ?? []).flatMap(flattenParts)];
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

  async structure(): Promise<MimePart> {
    if (this.parsed) return this.parsed;
    const parser = new MimeParser();
    for await (const chunk of this.stream()) parser.write(chunk);
    this.parsed = parser.end();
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

export function sourceOf(bytes: Buffer): MailSource {
  return { trace: "", size: bytes.length, stream: (start, end) => [bytes.subarray(start, end)] };
}
