// A MIME part as its reader sees it, for search, previews, Sieve and the junk filter. Everything
// streams, and reads no further than its caller asks.
import { findParameter } from "./content-fields.ts";
import { createCharsetDecoder, createTransferDecoder } from "./decoding.ts";
import type { HtmlReading } from "./html-text.ts";
import type { MimePart } from "./mime.ts";

type Stream<Piece> = AsyncIterable<Piece> | Iterable<Piece>;

/** RFC 2045 §6.4: a part in any other encoding cannot be read. */
export const KNOWN_ENCODINGS = ["7bit", "8bit", "binary", "base64", "quoted-printable"];

/** A part and all within it, in the order of the message. */
export function flattenParts(part: MimePart): MimePart[] {
  return [part, ...(part.parts ?? []).flatMap(flattenParts)];
}

/** `stored` is the part's body, from `bodyStart` to `end` or less. Undoes its transfer encoding. */
export async function* partBytes(
  { encoding }: Pick<MimePart, "encoding">,
  stored: Stream<Buffer>,
): AsyncGenerator<Buffer> {
  const decoder = createTransferDecoder(encoding);
  for await (const chunk of stored) yield decoder.write(chunk);
  yield decoder.end();
}

/** As `partBytes`, and decodes the charset. HTML keeps its markup. */
export async function* partText(part: MimePart, stored: Stream<Buffer>): AsyncGenerator<string> {
  const decoder = createCharsetDecoder(findParameter(part.parameters, "charset"));
  for await (const bytes of partBytes(part, stored)) yield decoder.write(bytes);
  yield decoder.end();
}

export async function* htmlToText(
  html: Stream<string>,
  reading: HtmlReading,
): AsyncGenerator<string> {
  // Loaded on first use, for its table of entities.
  const { HtmlText } = await import("./html-text.ts");
  const converter = new HtmlText(reading);
  for await (const piece of html) yield converter.write(piece);
  yield converter.end();
}

/** Stops after the piece that takes it past `limit`. */
export async function collectText(
  text: Stream<string>,
  limit = Number.POSITIVE_INFINITY,
): Promise<string> {
  let all = "";
  for await (const piece of text) {
    all += piece;
    if (all.length > limit) break;
  }
  return all;
}
