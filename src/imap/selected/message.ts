import { type HeaderField, parseHeader } from "../../message/header.ts";
import type { MimePart } from "../../message/mime.ts";
import type { BodyContent } from "../../store/bodies/body.ts";
import type { BodyFiles } from "../../store/bodies/files.ts";
import type { MessageRow } from "../../store/mail/message-reads.ts";

/** Fields beyond this are still served as bytes, but not picked out or searched by name. */
const MAX_PARSED_HEADER_BYTES = 1024 * 1024;

/**
 * Offsets as in a MimePart, so from the start of the body. The trace stands before the body, at the
 * offsets below zero.
 */
export type Span = [start: number, end: number];

/** One message of a batch. What it can give depends on the Detail that it was read with. */
export class Message {
  readonly uid: number;
  modseq: number;
  flags: number;
  keywords: string;
  readonly size: number;
  readonly receivedAt: number;
  private root?: MimePart;

  constructor(
    readonly number: number,
    private readonly row: MessageRow,
    private readonly files: BodyFiles,
  ) {
    [this.uid, this.modseq, this.flags, this.keywords, this.size, this.receivedAt] = row;
  }

  /** When it came into this mailbox (RFC 8514). Needs "identity". */
  get savedAt(): number {
    const [, , , , , , savedAt = 0] = this.row;
    return savedAt;
  }

  /** The row in `emails`, which copies share. Needs "identity". */
  get emailId(): number {
    const [, , , , , , , emailId = 0] = this.row;
    return emailId;
  }

  /** Its EMAILID (RFC 8474 §5.1). No message has a THREADID. Needs "identity". */
  get objectId(): string {
    return `E${this.emailId}`;
  }

  /** Needs "structure". */
  get structure(): MimePart {
    const [, , , , , , , , , json = ""] = this.row;
    this.root ??= JSON.parse(json) as MimePart;
    return this.root;
  }

  get whole(): Span {
    return [-this.trace.length, this.size - this.trace.length];
  }

  headerOf(part: MimePart): Span {
    return [part === this.structure ? -this.trace.length : part.start, part.bodyStart];
  }

  /** Needs "content", as do the methods below. */
  async *stream([start, end]: Span): AsyncGenerator<Buffer> {
    const { trace } = this;
    if (start < 0)
      yield Buffer.from(trace.slice(trace.length + start, trace.length + end), "latin1");
    yield* this.files.stream(this.body, Math.max(0, start), end);
  }

  /** Ends with the empty line, as a field without a name, if the header has one. */
  async readFields(part: MimePart): Promise<HeaderField[]> {
    const [start, end] = this.headerOf(part);
    let header = "";
    for await (const chunk of this.stream([
      start,
      Math.min(end, start + MAX_PARSED_HEADER_BYTES),
    ])) {
      header += chunk.toString("latin1");
    }
    return parseHeader(header);
  }

  /** Throws a StoreError if its file is missing or cut short. */
  async checkReadable(): Promise<void> {
    const { body } = this;
    if (body.file) await this.files.read(body, body.size - 1);
  }

  private get trace(): string {
    const [, , , , , , , , trace = ""] = this.row;
    return trace;
  }

  private get body(): BodyContent {
    const [, , , , , , , , , , file = null, data = null] = this.row;
    return { size: this.size - this.trace.length, file, data };
  }
}
