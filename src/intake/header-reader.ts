import { ByteQueue } from "../base/byte-queue.ts";
import { type HeaderField, parseHeader, startsField } from "../message/header.ts";

export const MAX_HEADER_SIZE = 256 * 1024;

export interface ReadHeader {
  readonly fields: HeaderField[];
  /** What follows the fields: the empty line, then the start of the body. */
  readonly rest: Buffer;
}

/**
 * Collects the header from a stream with CRLF line ends. It ends at the empty line, or at the first
 * line that is no field; then an empty line is put in, so that every reader sees the same header
 * as our checks did, and no text can attach itself to the fields that we put in front.
 */
export class HeaderReader {
  private header = "";
  private line = "";
  /** The start of a line. A string that grew a byte at a time would take 32 times its length. */
  private readonly unended = new ByteQueue();

  /** Returns the header once it is complete. */
  push(chunk: Buffer): ReadHeader | "too-large" | undefined {
    for (let at = 0; at < chunk.length; ) {
      const lineFeed = chunk.indexOf(0x0a, at);
      const end = lineFeed < 0 ? chunk.length : lineFeed + 1;
      const size = this.header.length + this.line.length + this.unended.length + end - at;
      const isTooLarge = size > MAX_HEADER_SIZE;
      if (lineFeed < 0 && !isTooLarge) {
        this.unended.push(Buffer.from(chunk.subarray(at)));
        break;
      }
      this.line += this.takeUnended() + chunk.toString("latin1", at, end);
      at = end;
      if (this.line === "\r") break;
      if (!this.lineBelongs()) return this.finish(chunk.subarray(at));
      if (isTooLarge) return "too-large";
      this.takeLine();
    }
    return undefined;
  }

  /** For a message that ends inside its header. */
  end(): ReadHeader {
    this.line += this.takeUnended();
    if (this.lineBelongs()) {
      this.line += "\r\n";
      this.takeLine();
    }
    return this.finish(Buffer.alloc(0));
  }

  private takeUnended(): string {
    const { length } = this.unended;
    return length > 0 ? this.unended.take(length).toString("latin1") : "";
  }

  private lineBelongs(): boolean {
    const { header, line } = this;
    return startsField(line) || (header === "" ? line.startsWith("From ") : /^[ \t]/.test(line));
  }

  private takeLine(): void {
    // Scripts that replay an mbox file leave its separator line in.
    const isSeparator = this.header === "" && !startsField(this.line);
    // Some readers take a bare CR for a line end, and would see a field that we did not.
    this.header += (isSeparator ? "X-Mailbox-Line: " : "") + this.line.replace(/\r(?!\n)/g, " ");
    this.line = "";
  }

  private finish(unread: Buffer): ReadHeader {
    const separator = this.line === "\r\n" || this.line === "" ? "" : "\r\n";
    const rest = Buffer.concat([Buffer.from(separator + this.line, "latin1"), unread]);
    return { fields: parseHeader(this.header), rest };
  }
}
