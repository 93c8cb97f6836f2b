// Standard input as lines, whichever line ends it has.
const LF = 0x0a;
/** A longer line is passed on in pieces. */
const MAX_PIECE = 64 * 1024;

/** `end`: a line with only a dot ends the message. `smtp`: and other lines lose a leading dot. */
export type Dots = "keep" | "end" | "smtp";

export class Input {
  /** The last message was ended by a dot, rather than by the end of the input. */
  sawDot = false;
  private buffer: Buffer = Buffer.alloc(0);
  private ended = false;

  constructor(private readonly chunks: AsyncIterator<Uint8Array>) {}

  /** With its line end, as Latin-1. Undefined at the end of the input. */
  async line(): Promise<string | undefined> {
    while (!this.ended && !this.buffer.includes(LF) && this.buffer.length < MAX_PIECE) {
      const { value, done } = await this.chunks.next();
      if (done) this.ended = true;
      else this.buffer = Buffer.concat([this.buffer, value]);
    }
    const end = this.buffer.indexOf(LF) + 1 || this.buffer.length;
    const line = this.buffer.toString("latin1", 0, end);
    this.buffer = this.buffer.subarray(end);
    return line || undefined;
  }

  /** One message, with CRLF at the end of every line. */
  async *message(dots: Dots): AsyncGenerator<Buffer> {
    let pending = "";
    let last = "\n";
    this.sawDot = false;
    for (let line = await this.line(); line !== undefined; line = await this.line()) {
      if (last === "\n" && dots !== "keep" && line.startsWith(".")) {
        this.sawDot = /^\.\r?\n?$/.test(line);
        if (this.sawDot) break;
        if (dots === "smtp") line = line.slice(1);
      }
      const isBare = line.endsWith("\n") && (line.at(-2) ?? last) !== "\r";
      pending += isBare ? `${line.slice(0, -1)}\r\n` : line;
      last = line.slice(-1);
      if (pending.length < MAX_PIECE) continue;
      yield Buffer.from(pending, "latin1");
      pending = "";
    }
    if (last !== "\n") pending += last === "\r" ? "\n" : "\r\n";
    yield Buffer.from(pending, "latin1");
  }
}
