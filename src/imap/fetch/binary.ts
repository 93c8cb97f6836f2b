// The content of a part with its transfer encoding undone (RFC 3516 §4.2).
import { createTransferDecoder } from "../../message/decoding.ts";
import { syntaxError } from "../reply.ts";
import type { Message, Span } from "../selected/message.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { type ByteRange, type Content, findPart, readSection } from "./section.ts";

export const KNOWN_ENCODINGS = ["7bit", "8bit", "binary", "base64", "quoted-printable"];

export async function readBinarySection(
  reader: CommandReader,
): Promise<{ path: readonly number[]; label: string }> {
  const section = await readSection(reader);
  if (section.piece) throw syntaxError("BINARY takes only the number of a part");
  return section;
}

/** What holds other parts is given as it is stored, and a part that is not there is empty. */
function locate(message: Message, path: readonly number[]): { span: Span; encoding: string } {
  if (path.length === 0) return { span: message.whole, encoding: "binary" };
  const part = findPart(message.structure, path);
  if (!part) return { span: [0, 0], encoding: "binary" };
  return { span: [part.bodyStart, part.end], encoding: part.parts ? "binary" : part.encoding };
}

export function isDecodable(message: Message, path: readonly number[]): boolean {
  return KNOWN_ENCODINGS.includes(locate(message, path).encoding);
}

async function* decode(message: Message, path: readonly number[]): AsyncGenerator<Buffer> {
  const { span, encoding } = locate(message, path);
  const decoder = createTransferDecoder(encoding);
  for await (const chunk of message.stream(span)) yield decoder.write(chunk);
  yield decoder.end();
}

async function* cut(chunks: AsyncIterable<Buffer>, range: ByteRange): AsyncGenerator<Buffer> {
  const end = range.offset + range.length;
  let position = 0;
  for await (const chunk of chunks) {
    yield chunk.subarray(Math.max(0, range.offset - position), end - position);
    position += chunk.length;
    if (position >= end) return;
  }
}

/** The size has to be told first, so the part is decoded twice rather than held. */
export async function openBinary(
  message: Message,
  path: readonly number[],
  range: ByteRange,
): Promise<Content> {
  let size = 0;
  let hasNul = false;
  for await (const chunk of cut(decode(message, path), range)) {
    size += chunk.length;
    hasNul ||= chunk.includes(0);
  }
  return { size, hasNul, chunks: cut(decode(message, path), range) };
}
