// The features of a message that the filter counts. Undoing a lesson finds them again, so they
// depend on the stored bytes alone.

import { findParameter } from "../message/content-fields.ts";
import {
  createCharsetDecoder,
  createTransferDecoder,
  decodeHeaderText,
} from "../message/decoding.ts";
import { fieldValue, type HeaderField, parseHeader } from "../message/header.ts";
import { htmlToText } from "../message/html-text.ts";
import type { MimePart } from "../message/mime.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import type { BodyContent } from "../store/bodies/rows.ts";

const MAX_HEADER_BYTES = 32 * 1024;
const MAX_TEXT_BYTES = 64 * 1024;
const MAX_PARTS = 20;
const MAX_FIELD_LENGTH = 500;
/** Apart, so that a padded header cannot crowd out the text. */
const MAX_HEADER_TOKENS = 200;
const MAX_TOKENS = 2000;
const MAX_WORD_LENGTH = 20;

/** Pairs of words are many, so only the start of a text gives them. */
const MAX_PAIRED_WORDS = 400;
const MAX_LINKS = 50;
const MAX_MARKUP = 2000;

/** Not those of the route or of a list: they all say one thing, and would outvote the text. */
const FIELDS = new Set(["subject", "from", "reply-to", "message-id", "x-mailer", "user-agent"]);

const WORD = /[\p{L}\p{N}$€£][\p{L}\p{M}\p{N}$€£'.-]*[!%]?/gu;
const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/u;
/** The name of a tag, or an attribute with the start of its value. */
const MARKUP = /<([a-z]{1,20})|\s([a-z]{1,20}=["#\w]{1,12})/gi;
const LINK = /https?:\/\/([^\s"'<>]{1,200})/gi;

function* words(text: string): Generator<string> {
  for (const [found] of text.matchAll(WORD)) {
    if (UNSPACED.test(found)) {
      // With no spaces to go by, each pair of characters stands for a word.
      for (let at = 0; at < found.length - 1; at++) yield found.slice(at, at + 2);
    } else if (found.length > MAX_WORD_LENGTH) {
      yield `long:${Math.floor(Math.log2(found.length))}`;
    } else {
      const word = found.replace(/['.-]+$/, "");
      if (word.length < 3) continue;
      const lower = word.toLowerCase();
      yield lower;
      if (word !== lower && word === word.toUpperCase()) yield word;
    }
  }
}

function* headerFeatures(fields: readonly HeaderField[]): Generator<string> {
  for (const field of fields.filter(({ name }) => FIELDS.has(name))) {
    const value = decodeHeaderText(fieldValue(field).slice(0, MAX_FIELD_LENGTH));
    for (const word of words(value)) yield `${field.name}:${word}`;
  }
}

function* textFeatures(text: string, isHtml: boolean): Generator<string> {
  for (const [, link = ""] of text.matchAll(LINK).take(MAX_LINKS)) {
    for (const piece of link.toLowerCase().split(/[^\w-]+/, 8)) yield `link:${piece}`;
  }
  for (const [, tag, attribute] of isHtml ? text.matchAll(MARKUP).take(MAX_MARKUP) : []) {
    yield `html:${(tag ?? attribute)?.toLowerCase()}`;
  }
  let previous = "";
  let count = 0;
  for (const word of words((isHtml ? htmlToText(text) : text).replace(LINK, " "))) {
    yield word;
    if (word !== word.toLowerCase() || count++ >= MAX_PAIRED_WORDS) continue;
    yield `${previous} ${word}`;
    previous = word;
  }
}

function* leaves(part: MimePart): Generator<MimePart> {
  if (!part.parts?.length) yield part;
  for (const child of part.parts ?? []) yield* leaves(child);
}

function decodePart({ encoding, parameters }: MimePart, bytes: Buffer): string {
  const transfer = createTransferDecoder(encoding);
  const charset = createCharsetDecoder(findParameter(parameters, "charset"));
  return charset.write(Buffer.concat([transfer.write(bytes), transfer.end()])) + charset.end();
}

/** 48 bits of a hash, so that rows are small and hold none of the user's words. */
function toToken(feature: string): number {
  return Number(Bun.hash.wyhash(feature) >> 16n);
}

export async function readStoredTokens(
  bodies: BodyFiles,
  body: BodyContent & { readonly structure: string },
): Promise<number[]> {
  const root = JSON.parse(body.structure) as MimePart;
  const features = new Set<string>();
  const collect = (found: Iterable<string>, limit: number): void => {
    for (const feature of found) {
      if (features.size >= limit) return;
      features.add(feature);
    }
  };
  const header = await bodies.read(body, 0, Math.min(root.bodyStart, MAX_HEADER_BYTES));
  collect(headerFeatures(parseHeader(header.toString("latin1"))), MAX_HEADER_TOKENS);

  let bytesLeft = MAX_TEXT_BYTES;
  for (const part of leaves(root).take(MAX_PARTS)) {
    const { type, subtype, encoding, parameters, bodyStart, end } = part;
    const charset = findParameter(parameters, "charset")?.toLowerCase();
    collect([`type:${type}/${subtype}`, `encoding:${encoding}`, `charset:${charset}`], MAX_TOKENS);
    // A multipart here is a broken one, which a reader shows as text.
    if (type !== "text" && type !== "multipart") continue;
    const bytes = await bodies.read(body, bodyStart, Math.min(end, bodyStart + bytesLeft));
    bytesLeft -= bytes.length;
    collect(textFeatures(decodePart(part, bytes), subtype === "html"), MAX_TOKENS);
  }
  return [...new Set([...features].map(toToken))];
}
