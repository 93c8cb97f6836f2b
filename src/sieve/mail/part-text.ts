// The content of body parts, as UTF-8 byte strings that stream.

import { findParameter, parseParameterized } from "../../message/content-fields.ts";
import { createCharsetDecoder, createTransferDecoder } from "../../message/decoding.ts";
import { firstValue, toByteString } from "../../message/header.ts";
import type { MimePart } from "../../message/mime.ts";
import { HtmlText } from "./html-text.ts";
import type { Mail } from "./mail.ts";

export type Text = AsyncIterable<string>;

const ENCODINGS = ["7bit", "8bit", "binary", "base64", "quoted-printable"];
const MAX_EDGE_BYTES = 64 * 1024;

function isHtml({ type, subtype }: MimePart): boolean {
  return ["text/html", "application/xhtml+xml"].includes(`${type}/${subtype}`);
}

export function isText(part: MimePart): boolean {
  return part.type === "text" || isHtml(part);
}

/** RFC 2045 §6.4. The structure reads a broken type or encoding leniently; Dovecot skips the part. */
async function isReadable(mail: Mail, part: MimePart): Promise<boolean> {
  const fields = await mail.fieldsOf(part);
  const hasSlashes = (name: string, count: number): boolean =>
    parseParameterized(firstValue(fields, name) ?? "").value.split("/").length > count;
  const isBroken = hasSlashes("content-type", 2) || hasSlashes("content-transfer-encoding", 1);
  return ENCODINGS.includes(part.encoding) && !isBroken;
}

export async function* decodedText(mail: Mail, part: MimePart, stripsHtml: boolean): Text {
  if (!(await isReadable(mail, part))) return;
  const transfer = createTransferDecoder(part.encoding);
  const charset = createCharsetDecoder(findParameter(part.parameters, "charset"));
  const html = stripsHtml && isHtml(part) ? new HtmlText() : undefined;
  const convert = (bytes: Buffer): string => {
    if (!isText(part)) return bytes.toString("latin1");
    const text = charset.write(bytes);
    return toByteString(html ? html.write(text) : text);
  };
  for await (const chunk of mail.stream(part.bodyStart, part.end)) {
    yield convert(transfer.write(chunk));
  }
  yield convert(transfer.end()) + toByteString(charset.end() + (html?.end() ?? ""));
}

/** The first `limit` bytes, or a little more. */
export async function collect(text: Text, limit: number): Promise<string> {
  let all = "";
  for await (const piece of text) {
    all += piece;
    if (all.length > limit) break;
  }
  return all;
}

async function* prologue(mail: Mail, part: MimePart, delimiter: string): Text {
  const end = part.parts?.[0]?.start ?? part.end;
  const text = await collect(mail.raw(part.bodyStart, end), MAX_EDGE_BYTES);
  yield text
    .split(delimiter, 1)
    .join("")
    .replace(/\r?\n$/, "");
}

async function* epilogue(mail: Mail, part: MimePart, delimiter: string): Text {
  const start = part.parts?.at(-1)?.end ?? part.end;
  const text = await collect(mail.raw(start, part.end), MAX_EDGE_BYTES);
  yield (text.split(`${delimiter}--`, 2)[1] ?? "").replace(/^[^\n]*\n?/, "");
}

async function* header(mail: Mail, part: MimePart): Text {
  for (const { raw } of await mail.fieldsOf(part)) yield raw;
}

/** The strings that `body :content` searches in one part (RFC 5173 §5.2). */
export function contentTexts(mail: Mail, part: MimePart): Text[] {
  if (!part.parts) return [decodedText(mail, part, false)];
  if (part.type === "message") return part.parts.map((inner) => header(mail, inner));
  const delimiter = `--${findParameter(part.parameters, "boundary")}`;
  return [prologue(mail, part, delimiter), epilogue(mail, part, delimiter)];
}
