// Edits are made once the message has come, because its signatures cover the body as it was sent.
import type { HeaderField } from "../../message/header.ts";
import { BodyPieces } from "./pieces.ts";

const EMPTY_LINE = Buffer.from("\r\n");

/** `edits` has what takes the place of a piece, by its number. The empty line is piece 0. */
export async function* editedBody(
  header: readonly HeaderField[],
  body: AsyncIterable<Buffer>,
  edits: ReadonlyMap<number, string>,
): AsyncGenerator<Buffer> {
  const pieces = new BodyPieces(header);
  let count = 0;
  function edit(chunk: Buffer, isLast: boolean): Buffer {
    const texts = Array.from(pieces.push(chunk, isLast), ({ raw }) => edits.get(count++) ?? raw);
    return Buffer.from(texts.join(""), "latin1");
  }

  edit(EMPTY_LINE, false);
  for await (const chunk of body) yield edit(chunk, false);
  yield edit(Buffer.alloc(0), true);
}
