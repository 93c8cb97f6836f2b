// A message's lines as the wire wants them: ending in CRLF, and with leading dots doubled.
const CR = 0x0d;
const LF = 0x0a;
const DOT = 0x2e;

/** Turns each bare LF of a stream into CRLF, wherever the stream is split. Nothing else changes. */
export class LineEndRepair {
  private lastByte = 0;

  repair(chunk: Buffer): Buffer {
    const lastByte = this.lastByte;
    this.lastByte = chunk.at(-1) ?? lastByte;
    const isBare = (at: number): boolean => (at > 0 ? chunk[at - 1] : lastByte) !== CR;

    let bare = 0;
    for (let at = chunk.indexOf(LF); at >= 0; at = chunk.indexOf(LF, at + 1)) {
      if (isBare(at)) bare++;
    }
    if (bare === 0) return chunk;

    const repaired = Buffer.allocUnsafe(chunk.length + bare);
    let length = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at] as number;
      if (byte === LF && isBare(at)) repaired[length++] = CR;
      repaired[length++] = byte;
    }
    return repaired;
  }

  /** Whether the stream so far stops at the end of a line. */
  get atLineEnd(): boolean {
    return this.lastByte === LF;
  }
}

/** Doubles the dot that starts a line (RFC 5321 §4.5.2, RFC 1939 §3). */
export async function* withDotsStuffed(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let atLineStart = true;
  for await (const chunk of source) {
    if (chunk.length === 0) continue;
    const pieces: Buffer[] = atLineStart && chunk[0] === DOT ? [Buffer.of(DOT)] : [];
    let start = 0;
    for (let at = chunk.indexOf("\n."); at >= 0; at = chunk.indexOf("\n.", at + 2)) {
      // The dot ends this piece and starts the next.
      pieces.push(chunk.subarray(start, at + 2));
      start = at + 1;
    }
    atLineStart = chunk.at(-1) === LF;
    yield pieces.length === 0 ? chunk : Buffer.concat([...pieces, chunk.subarray(start)]);
  }
}
