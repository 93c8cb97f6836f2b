// The pieces of a message that BODY[…]<…> (RFC 3501 §6.4.5) and BINARY[…] (RFC 3516 §4.2) can name.

import type { Message, Span } from "../../mailbox/message.ts";
import { type HeaderField, joinFields } from "../../message/header.ts";
import type { MimePart } from "../../message/mime.ts";
import { KNOWN_ENCODINGS } from "../../message/part-text.ts";
import { syntaxError } from "../reply.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { formatAtomOrString } from "../syntax/values.ts";

const PIECES = ["HEADER.FIELDS.NOT", "HEADER.FIELDS", "HEADER", "TEXT", "MIME"] as const;
const MAX_PATH_LENGTH = 100;

export interface Section {
  /** Part numbers. Empty for the message itself. */
  readonly path: readonly number[];
  readonly piece?: (typeof PIECES)[number];
  /** In lower case. */
  readonly fieldNames?: ReadonlySet<string>;
}

interface ByteRange {
  readonly offset: number;
  readonly length: number;
}

export interface Content {
  readonly size: number;
  /** Set if it must go in a binary literal (RFC 3516 §4.3). */
  readonly hasNul?: boolean;
  readonly chunks: AsyncIterable<Buffer> | Iterable<Buffer>;
}

export const EVERY_BYTE: ByteRange = { offset: 0, length: Number.POSITIVE_INFINITY };

/** Reads from `[` to `]`. The label is how the response names it. */
export async function readSection(reader: CommandReader): Promise<Section & { label: string }> {
  reader.expect("[");
  const path: number[] = [];
  let goesOn = reader.peek() !== "]";
  while (goesOn && /[1-9]/.test(reader.peek()) && path.length < MAX_PATH_LENGTH) {
    path.push(reader.number());
    goesOn = reader.take(".");
  }
  const piece = goesOn ? PIECES.find((name) => reader.take(name)) : undefined;
  if ((goesOn && !piece) || (piece === "MIME" && path.length === 0)) {
    throw syntaxError("Unknown body section");
  }

  let label = [...path, ...(piece ? [piece] : [])].join(".");
  let fieldNames: Set<string> | undefined;
  if (piece?.startsWith("HEADER.FIELDS")) {
    const names = await reader.space().list(() => reader.string());
    if (names.length === 0) throw syntaxError("Expected the name of a header field");
    label += ` (${names.map(formatAtomOrString).join(" ")})`;
    fieldNames = new Set(names.map((name) => name.toLowerCase()));
  }
  reader.expect("]");
  return { path, piece, fieldNames, label: `[${label}]` };
}

/** Reads `<offset.length>`, if it is there. */
export function readByteRange(reader: CommandReader): ByteRange | undefined {
  if (!reader.take("<")) return undefined;
  const offset = reader.number(Number.MAX_SAFE_INTEGER);
  reader.expect(".");
  const length = reader.number(Number.MAX_SAFE_INTEGER);
  reader.expect(">");
  if (length === 0) throw syntaxError("A partial fetch needs a length above 0");
  return { offset, length };
}

function attachedMessage(part: MimePart): MimePart | undefined {
  return part.type === "message" ? part.parts?.[0] : undefined;
}

/** A message that is no multipart is its own part 1. */
function partsOfMessage(message: MimePart): MimePart[] {
  return message.type === "multipart" ? (message.parts ?? []) : [message];
}

export function findPart(root: MimePart, path: readonly number[]): MimePart | undefined {
  let part: MimePart | undefined = root;
  let numbered = partsOfMessage(root);
  for (const number of path) {
    part = numbered[number - 1];
    if (!part) return undefined;
    const attached = attachedMessage(part);
    numbered = attached ? partsOfMessage(attached) : (part.parts ?? []);
  }
  return part;
}

function narrow([start, end]: Span, { offset, length }: ByteRange): Span {
  return [Math.min(end, start + offset), Math.min(end, start + offset + length)];
}

function pickFields(fields: HeaderField[], section: Section): string {
  const wanted = section.piece === "HEADER.FIELDS";
  const picked = fields.filter(({ name, raw }) => {
    if (name === "") return raw === "\r\n" || !wanted;
    return section.fieldNames?.has(name) === wanted;
  });
  return joinFields(picked);
}

/** A section that the message does not have is empty. HEADER.FIELDS gives the whole header. */
function findSpan(message: Message, { path, piece }: Section): Span {
  if (path.length === 0 && !piece) return message.whole;
  const part = findPart(message.structure, path);
  if (!part) return [0, 0];
  if (!piece) return [part.bodyStart, part.end];
  if (piece === "MIME") return message.headerOf(part);
  const inner = path.length === 0 ? part : attachedMessage(part);
  if (!inner) return [0, 0];
  return piece === "TEXT" ? [inner.bodyStart, inner.end] : message.headerOf(inner);
}

/** For a section without `fieldNames`. */
export function locateSection(message: Message, section: Section, range: ByteRange): Span {
  return narrow(findSpan(message, section), range);
}

export async function openSection(
  message: Message,
  section: Section,
  range: ByteRange,
): Promise<Content> {
  if (!section.fieldNames) {
    const span = locateSection(message, section, range);
    return { size: span[1] - span[0], chunks: message.stream(span) };
  }
  const fields = pickFields(await message.readFieldsAt(findSpan(message, section)), section);
  const bytes = Buffer.from(fields.slice(...narrow([0, fields.length], range)), "latin1");
  return { size: bytes.length, chunks: [bytes] };
}

export async function readBinarySection(
  reader: CommandReader,
): Promise<{ path: readonly number[]; label: string }> {
  const section = await readSection(reader);
  if (section.piece) throw syntaxError("BINARY takes only the number of a part");
  return section;
}

export function isDecodable({ structure }: Message, path: readonly number[]): boolean {
  const part = path.length > 0 ? findPart(structure, path) : undefined;
  return !part || part.parts !== undefined || KNOWN_ENCODINGS.includes(part.encoding);
}

/** What holds other parts is given as it is stored, and a part that is not there is empty. */
function decode(message: Message, path: readonly number[]): Content["chunks"] {
  if (path.length === 0) return message.stream(message.whole);
  const part = findPart(message.structure, path);
  if (!part) return [];
  return part.parts ? message.stream([part.bodyStart, part.end]) : message.readBytes(part);
}

async function* cut(chunks: Content["chunks"], range: ByteRange): AsyncGenerator<Buffer> {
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
