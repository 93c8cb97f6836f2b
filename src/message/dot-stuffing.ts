const LF = 0x0a;
const DOT = 0x2e;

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
