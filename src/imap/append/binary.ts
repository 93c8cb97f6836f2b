// A message that came as a binary literal (RFC 3516 §4.4) is stored with its binary parts in base64,
// because BODY[], POP3 and SMTP cannot carry them as they are.
import { joinFields, makeField, parseHeader } from "../../message/header.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import type { MimePart } from "../../message/mime.ts";
import type { BodyFiles } from "../../store/bodies/files.ts";
import type { NewBody } from "../../store/bodies/rows.ts";

/** As 76 characters. */
const BYTES_PER_LINE = 57;
const MAX_HEADER_BYTES = 1024 * 1024;

function findBinaryParts(part: MimePart): MimePart[] {
  if (part.parts) return part.parts.flatMap(findBinaryParts);
  const fits = part.bodyStart - part.start <= MAX_HEADER_BYTES;
  return part.encoding === "binary" && fits && part.end > part.bodyStart ? [part] : [];
}

function relabel(header: Buffer): Buffer {
  const label = makeField("Content-Transfer-Encoding", "base64");
  const fields = parseHeader(header.toString("latin1"));
  const relabelled = fields.map((field) => (field.name === label.name ? label : field));
  return Buffer.from(joinFields(relabelled), "latin1");
}

function toBase64Lines(bytes: Buffer): Buffer {
  return Buffer.from(bytes.toString("base64").replace(/.{1,76}/g, "$&\r\n"), "latin1");
}

async function* encode(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let held: Buffer = Buffer.alloc(0);
  for await (const chunk of chunks) {
    const bytes = Buffer.concat([held, chunk]);
    const whole = bytes.length - (bytes.length % BYTES_PER_LINE);
    held = bytes.subarray(whole);
    yield toBase64Lines(bytes.subarray(0, whole));
  }
  yield toBase64Lines(held);
}

async function* encodeParts(files: BodyFiles, body: NewBody): AsyncGenerator<Buffer> {
  let done = 0;
  for (const { start, bodyStart, end } of findBinaryParts(JSON.parse(body.structure) as MimePart)) {
    yield* files.stream(body, done, start);
    yield relabel(await files.read(body, start, bodyStart));
    yield* encode(files.stream(body, bodyStart, end));
    done = end;
  }
  yield* files.stream(body, done, body.size);
}

/** The message as text, with CRLF at the end of each line. */
export async function* encodeBinaryParts(files: BodyFiles, body: NewBody): AsyncGenerator<Buffer> {
  const lineEnds = new LineEndRepair();
  for await (const chunk of encodeParts(files, body)) yield lineEnds.repair(chunk);
}
