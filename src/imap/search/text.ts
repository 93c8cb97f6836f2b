// Looks for a string in a message as its reader would see it, in any letter case.
import type { AddressListEntry } from "../../message/address-list.ts";
import { createCharsetDecoder } from "../../message/charsets.ts";
import { findParameter } from "../../message/content-fields.ts";
import { decodeHeaderText } from "../../message/encoded-words.ts";
import { fieldValues } from "../../message/header.ts";
import type { MimePart } from "../../message/mime.ts";
import { createTransferDecoder } from "../../message/transfer-decoding.ts";
import type { Message } from "../selected/message.ts";
import type { Pace } from "./criterion.ts";

/**
 * Text in the one form that is compared, close to that of RFC 5051. It ends in upper case because
 * the lower case of a sigma depends on what follows, and so on where a stream is split.
 */
export function fold(text: string): string {
  if (!/[^\0-\x7f]/.test(text)) return text.toUpperCase();
  return text.normalize("NFKD").toLowerCase().toUpperCase();
}

/** `value` is a byte string from a header. Here and below, `needle` has been through `fold`. */
export function valueIncludes(value: string | undefined, needle: string): boolean {
  return value !== undefined && fold(decodeHeaderText(value)).includes(needle);
}

function writeAddresses(entries: readonly AddressListEntry[]): string {
  const written = entries.map((entry) => {
    if ("group" in entry) return `${entry.group}: ${writeAddresses(entry.members)};`;
    const address = entry.domain ? `<${entry.local}@${entry.domain}>` : `<${entry.local}>`;
    return entry.name ? `${entry.name} ${address}` : address;
  });
  return written.join(", ");
}

export function addressesInclude(entries: AddressListEntry[] | undefined, needle: string): boolean {
  return valueIncludes(entries && writeAddresses(entries), needle);
}

export async function fieldIncludes(
  message: Message,
  name: string,
  needle: string,
): Promise<boolean> {
  const fields = await message.readFields(message.structure);
  return name !== "" && fieldValues(fields, name).some((value) => valueIncludes(value, needle));
}

async function headerIncludes(message: Message, part: MimePart, needle: string): Promise<boolean> {
  const fields = await message.readFields(part);
  return fields.some(({ raw }) => valueIncludes(raw.replace(/\r?\n/g, ""), needle));
}

async function contentIncludes(
  message: Message,
  part: MimePart,
  needle: string,
  pace: Pace,
): Promise<boolean> {
  const transfer = createTransferDecoder(part.encoding);
  const charset = createCharsetDecoder(findParameter(part.parameters, "charset"));
  // The end of the text so far, where a match may have begun.
  let tail = "";
  for await (const chunk of message.stream([part.bodyStart, part.end])) {
    const text = tail + fold(charset.write(transfer.write(chunk)));
    if (text.includes(needle)) return true;
    tail = text.slice(-needle.length);
    await pace();
  }
  return (tail + fold(charset.write(transfer.end()) + charset.end())).includes(needle);
}

/** A multipart comes here only if it is broken, and has no parts. */
const TEXT_TYPES = ["text", "message", "multipart"];

/**
 * Searches the text parts, and the headers of attached messages. `withHeaders` adds every other
 * header, the message's own included.
 */
export function textIncludes(
  message: Message,
  needle: string,
  withHeaders: boolean,
  pace: Pace,
): Promise<boolean> {
  const search = async (part: MimePart, isAttached: boolean): Promise<boolean> => {
    if ((withHeaders || isAttached) && (await headerIncludes(message, part, needle))) return true;
    if (!part.parts?.length) {
      return TEXT_TYPES.includes(part.type) && contentIncludes(message, part, needle, pace);
    }
    for (const child of part.parts) {
      if (await search(child, part.type === "message")) return true;
      await pace();
    }
    return false;
  };
  return needle === "" ? Promise.resolve(true) : search(message.structure, false);
}
