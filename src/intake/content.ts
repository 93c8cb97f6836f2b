import { isAscii } from "node:buffer";
import { firstValue, fromByteString, type HeaderField, joinFields } from "../message/header.ts";
import { LineEndRepair } from "../message/line-ends.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import type { Arrived } from "../policy/checker.ts";
import type { BodyWriter } from "../store/bodies/files.ts";
import { HeaderReader, MAX_HEADER_SIZE, type ReadHeader } from "./header-reader.ts";

/** Gives the fields to store in place of those that came, or the reason to refuse the message. */
export type HeaderReview = (fields: readonly HeaderField[]) => Promise<HeaderField[] | Verdict>;

/** Gives the reason to refuse the message, if there is one. */
export type BodyReview = (chunk: Buffer, isLast: boolean) => Promise<Verdict | undefined>;

/** Streams a message into a body. Only the header is held, until it has been reviewed. */
export class Content {
  /** The header as it came, which is what its signatures cover. */
  originalFields: readonly HeaderField[] = [];
  /** The header as stored, and its size. */
  fields: readonly HeaderField[] = [];
  headerSize = 0;
  /** Cut to a length that is fit for the log. */
  messageId?: string;
  eightBitHeader = false;
  eightBit = false;

  private readonly lineEnds = new LineEndRepair();
  private headerReader?: HeaderReader = new HeaderReader();

  constructor(
    readonly writer: BodyWriter,
    private readonly review: HeaderReview,
    private readonly reviewBody: BodyReview = async () => undefined,
  ) {}

  /** After a refusal nothing more may be written. */
  async write(received: Buffer): Promise<Verdict | undefined> {
    const chunk = this.lineEnds.repair(received);
    if (!this.headerReader) return this.storeBody(chunk, false);
    const header = this.headerReader.push(chunk);
    if (header !== "too-large") return header && this.storeHeader(header);
    const text = `Message header is larger than ${MAX_HEADER_SIZE} bytes`;
    return verdict(552, "5.3.4", text, "header size");
  }

  async end(): Promise<Verdict | undefined> {
    const refusal = this.headerReader && (await this.storeHeader(this.headerReader.end()));
    return refusal ?? this.storeBody(Buffer.alloc(0), true);
  }

  private async storeHeader({ fields, rest }: ReadHeader): Promise<Verdict | undefined> {
    this.headerReader = undefined;
    this.originalFields = fields;
    const reviewed = await this.review(fields);
    const id = firstValue(Array.isArray(reviewed) ? reviewed : fields, "message-id");
    this.messageId = id && fromByteString(id.slice(0, 250));
    if (!Array.isArray(reviewed)) return reviewed;

    const header = Buffer.from(joinFields(reviewed), "latin1");
    this.fields = reviewed;
    this.headerSize = header.length;
    this.eightBitHeader = !isAscii(header);
    await this.store(header);
    return this.storeBody(rest, false);
  }

  private async storeBody(chunk: Buffer, isLast: boolean): Promise<Verdict | undefined> {
    const refusal = await this.reviewBody(chunk, isLast);
    return refusal ?? (chunk.length > 0 ? this.store(chunk) : undefined);
  }

  private async store(chunk: Buffer): Promise<undefined> {
    this.eightBit ||= !isAscii(chunk);
    await this.writer.write(chunk);
  }
}

/** Stores a message that a checker has changed. The body that came is left as it is. */
export async function storeRevised(
  content: Content,
  message: Arrived,
): Promise<Verdict | undefined> {
  const refusal = await content.write(Buffer.from(`${joinFields(message.fields)}\r\n`, "latin1"));
  if (refusal) return refusal;
  for await (const chunk of message.body()) await content.write(chunk);
  return content.end();
}
