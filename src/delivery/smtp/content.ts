// The bytes of a message as they leave. No result depends on where the input is split.
import { LineEndRepair } from "../../message/line-ends.ts";

const CR = 0x0d;
const LF = 0x0a;
const SPACE = 0x20;

export interface OutgoingContent {
  /** For SIZE (RFC 1870), which allows an estimate. */
  readonly size: number;
  /** From the start each time, in the form that `withCleanLines` gives. */
  stream(): AsyncGenerator<Buffer>;
}

/** A CR at the very end is left for the caller. The input is never changed. */
function blankBareReturns(chunk: Buffer): Buffer {
  let result = chunk;
  const last = chunk.length - 1;
  for (let at = chunk.indexOf(CR); at >= 0 && at < last; at = chunk.indexOf(CR, at + 1)) {
    if (chunk[at + 1] === LF) continue;
    if (result === chunk) result = Buffer.from(chunk);
    result[at] = SPACE;
  }
  return result;
}

/**
 * CR and LF leave only as a pair (RFC 5321 §2.3.8), and the last line has one too. A bare CR
 * becomes a space, as in Postfix: a server that took it for a line end could be made to see the end
 * of the data, and commands after it. This comes before signing, so the signature covers it.
 */
export async function* withCleanLines(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const lineEnds = new LineEndRepair();
  let holdsReturn = false;
  for await (const piece of source) {
    const joined: Buffer = holdsReturn ? Buffer.concat([Buffer.of(CR), piece]) : piece;
    const chunk = blankBareReturns(joined);
    holdsReturn = chunk.at(-1) === CR;
    yield lineEnds.repair(holdsReturn ? chunk.subarray(0, -1) : chunk);
  }
  if (holdsReturn || !lineEnds.atLineEnd) yield Buffer.from("\r\n");
}
