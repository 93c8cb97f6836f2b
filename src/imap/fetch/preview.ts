// The PREVIEW item (RFC 8970): the first words of a message, made when they are asked for.

import type { MimePart } from "../../message/mime.ts";
import { collectText, htmlToText } from "../../message/part-text.ts";
import { syntaxError } from "../reply.ts";
import { readText } from "../search/text.ts";
import type { Message } from "../selected/message.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { KNOWN_ENCODINGS } from "./binary.ts";
import type { ContentItem } from "./items.ts";

/** RFC 8970 §3.3 */
const MAX_CHARACTERS = 200;
/** A newsletter's styles can take tens of kilobytes before its first word. */
const MAX_SOURCE_LENGTH = 128 * 1024;

function findShownPart(part: MimePart): MimePart | undefined {
  // RFC 2045 §6.4
  if (!KNOWN_ENCODINGS.includes(part.encoding)) return undefined;
  if (part.type === "text") return part.disposition?.type === "attachment" ? undefined : part;
  if (part.type !== "multipart") return undefined;
  const shown = (part.parts ?? []).flatMap((child) => findShownPart(child) ?? []);
  if (part.subtype !== "alternative") return shown[0];
  const having = (wanted: string): MimePart | undefined =>
    shown.find(({ subtype, bodyStart, end }) => subtype === wanted && end > bodyStart);
  return having("plain") ?? having("html") ?? shown[0];
}

function withoutQuotations(text: string): string {
  const own = text.replace(/^>.*/gm, "");
  return /\S/.test(own) ? own : text;
}

async function makePreview(message: Message): Promise<string> {
  const part = findShownPart(message.structure);
  if (!part) return "";
  let source = "";
  for await (const piece of readText(message, part)) {
    source += piece;
    if (source.length >= MAX_SOURCE_LENGTH) break;
  }
  const text =
    part.subtype === "html"
      ? await collectText(htmlToText([source], "own-words"))
      : withoutQuotations(source);
  let words = "";
  // Senders pad their first line with invisible characters.
  for (const [word] of text.matchAll(/[^\s\p{Cc}\u200b]{1,400}/gu)) {
    if (/\P{Default_Ignorable_Code_Point}/u.test(word)) words += words === "" ? word : ` ${word}`;
    if (words.length >= 2 * MAX_CHARACTERS) break;
  }
  return [...words].slice(0, MAX_CHARACTERS).join("").trimEnd();
}

const PREVIEW_ITEM: ContentItem = {
  detail: "content",
  label: "PREVIEW",
  marksSeen: false,
  async open(message) {
    const bytes = Buffer.from(await makePreview(message));
    return { size: bytes.length, chunks: [bytes] };
  },
};

/** Reads what follows the name. LAZY allows us to give no preview, but one is always cheap. */
export async function readPreviewItem(reader: CommandReader): Promise<ContentItem> {
  if (!reader.nextIs("(")) return PREVIEW_ITEM;
  const modifiers = await reader.list(() => reader.word("a modifier"));
  if (modifiers.length > 0 && modifiers.every((name) => name === "LAZY")) return PREVIEW_ITEM;
  throw syntaxError("The only modifier of PREVIEW is LAZY");
}
