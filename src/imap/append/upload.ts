// Takes in one message of an APPEND: a literal, or the pieces of a CATENATE (RFC 4469).
import { LineEndRepair } from "../../message/line-ends.ts";
import type { BodyWriter } from "../../store/bodies/files.ts";
import type { NewBody } from "../../store/bodies/rows.ts";
import type { Content } from "../fetch/section.ts";
import { CommandError, no, syntaxError } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import { encodeBinaryParts } from "./binary.ts";
import { openUrl } from "./url.ts";

/** Throws if a message of this size cannot be stored. */
export type SizeCheck = (size: number) => Promise<void>;

/** The way to cancel (RFC 3502 §6.3.11), so it gets no go-ahead. */
const EMPTY_LITERAL = /~?\{0\}$/y;

class Pieces {
  hasBinary = false;
  private size = 0;
  private readonly lineEnds = new LineEndRepair();

  constructor(
    private readonly request: UserRequest,
    private readonly writer: BodyWriter,
    private readonly checkSize: SizeCheck,
  ) {}

  async readMessage(): Promise<void> {
    const { reader } = this.request;
    if (reader.take("CATENATE")) await reader.space().list(() => this.readPiece());
    else if (reader.take("UTF8")) await this.readUtf8();
    else if (!reader.match(EMPTY_LITERAL)) await this.readLiteral();
    if (this.size === 0) throw new CommandError(no("[CANNOT] The message is empty"));
  }

  private async readPiece(): Promise<void> {
    const { reader } = this.request;
    const kind = reader.word("TEXT or URL");
    reader.space();
    if (kind === "TEXT") return this.readLiteral();
    if (kind === "UTF8") return this.readUtf8();
    if (kind !== "URL") throw syntaxError("Expected TEXT or URL");
    return this.add(await openUrl(this.request, await reader.string()), false);
  }

  /** RFC 6855 §4 */
  private async readUtf8(): Promise<void> {
    const { reader } = this.request;
    reader.hasMore();
    reader.expect("(");
    await this.readLiteral();
    reader.expect(")");
  }

  private readLiteral(): Promise<void> {
    const { reader } = this.request;
    const isBinary = reader.take("~");
    const literal = reader.literal();
    return this.add({ size: literal.size, chunks: reader.stream(literal) }, isBinary);
  }

  /** Refuses what it can before the client sends the bytes. */
  private async add({ size, chunks }: Content, isBinary: boolean): Promise<void> {
    this.size += size;
    this.hasBinary ||= isBinary;
    await this.checkSize(this.size);
    for await (const chunk of chunks) {
      await this.writer.write(isBinary ? chunk : this.lineEnds.repair(chunk));
      await this.request.state.output.pace();
    }
  }
}

/** The body, and the one of `writers` that holds it. */
export async function readBody(
  request: UserRequest,
  writers: AsyncDisposableStack,
  checkSize: SizeCheck,
): Promise<{ body: NewBody; writer: BodyWriter }> {
  const { store, output } = request.state;
  const received = writers.use(store.bodies.createWriter());
  const pieces = new Pieces(request, received, checkSize);
  await pieces.readMessage();
  const body = await received.finish();
  if (!pieces.hasBinary) return { body, writer: received };

  const writer = writers.use(store.bodies.createWriter());
  for await (const chunk of encodeBinaryParts(store.bodies, body)) {
    await writer.write(chunk);
    await output.pace();
  }
  return { body: await writer.finish(), writer };
}
