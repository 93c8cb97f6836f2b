// Finds the end of DATA and undoes dot-stuffing (RFC 5321 §4.5.2), wherever reads are split.
//
// Only CRLF.CRLF ends the data. A dot beside a bare LF or CR never does, because a server that
// disagrees with its peers on this lets one message be smuggled inside another.

const CR = 0x0d;
const LF = 0x0a;
const DOT = 0x2e;
const LINE_WITH_DOT = Buffer.from("\n.");

export interface Decoded {
  readonly content: Buffer;
  /** Set once the end is found: the bytes after it, which are the next commands. */
  readonly rest?: Buffer;
}

/** `positions` ascend. There may be one for each line, so no object is made for each. */
function withoutBytes(bytes: Buffer, positions: readonly number[]): Buffer {
  if (positions.length === 0) return bytes;
  const kept = Buffer.allocUnsafe(bytes.length - positions.length);
  let from = 0;
  let length = 0;
  for (const position of positions) {
    length += bytes.copy(kept, length, from, position);
    from = position + 1;
  }
  bytes.copy(kept, length, from);
  return kept;
}

export class DataDecoder {
  /** The two bytes before `held`. The data starts as if after a line end. */
  private before: [number, number] = [CR, LF];
  /** A dot at the start of a line, with perhaps a CR, whose meaning depends on what comes next. */
  private held: Buffer = Buffer.alloc(0);

  decode(chunk: Buffer): Decoded {
    const input = this.held.length > 0 ? Buffer.concat([this.held, chunk]) : chunk;
    const byteAt = (at: number): number | undefined => (at < 0 ? this.before[at + 2] : input[at]);
    const nextDot = (from: number): number => {
      const found = input.indexOf(LINE_WITH_DOT, from);
      return found < 0 ? -1 : found + 1;
    };

    const stuffed: number[] = [];
    let end = input.length;
    let rest: Buffer | undefined;
    const startsWithDot = input[0] === DOT && byteAt(-1) === LF;
    for (let dot = startsWithDot ? 0 : nextDot(0); dot >= 0; dot = nextDot(dot)) {
      const afterCrLf = byteAt(dot - 2) === CR;
      const [next, afterNext] = [input[dot + 1], input[dot + 2]];
      const isEnd = afterCrLf && next === CR && afterNext === LF;
      if (isEnd || next === undefined || (next === CR && afterNext === undefined)) {
        end = dot;
        rest = isEnd ? input.subarray(dot + 3) : undefined;
        break;
      }
      // After a bare LF some clients stuff and some do not; only a doubled dot shows that one did.
      if (next === DOT || (afterCrLf && next !== LF)) stuffed.push(dot);
    }

    this.before = [byteAt(end - 2) ?? 0, byteAt(end - 1) ?? 0];
    this.held = input.subarray(end);
    return { content: withoutBytes(input.subarray(0, end), stuffed), rest };
  }
}
