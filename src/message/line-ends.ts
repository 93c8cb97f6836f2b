const CR = 0x0d;
const LF = 0x0a;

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
