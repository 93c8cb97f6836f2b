// Header fields for the mail that scripts write. Values come as byte strings.
import { formatAddress, isAscii } from "./address.ts";
import { parseMailboxes, toAddress } from "./address-list.ts";
import { decodeHeaderText } from "./decoding.ts";
import { foldField, formatDate, type HeaderField, toByteString, truncate } from "./header.ts";

const LINE_LENGTH = 76;
/** Keeps an encoded word within the 75 characters of RFC 2047 §2. */
const WORD_BYTES = 39;
const MAX_SUBJECT_CHARACTERS = 256;

function encodeWords(bytes: string): string {
  const words: string[] = [];
  for (let rest = bytes; rest !== ""; ) {
    const piece = truncate(rest, WORD_BYTES);
    words.push(`=?utf-8?b?${Buffer.from(piece, "latin1").toString("base64")}?=`);
    rest = rest.slice(piece.length);
  }
  return words.join(" ");
}

/** Folds at spaces. No line break in `value` can start another field. */
export function plainField(name: string, value: string): HeaderField {
  const text = value.replace(/[\r\n]+[ \t]?/g, " ").replace(/[\x00-\x08\x0b-\x1f\x7f]/g, " ");
  const lines = [`${name}:`];
  for (const [index, word] of ` ${text.replace(/^ +| $/g, "")}`.split(/(?= [^ \t])/).entries()) {
    const line = lines.pop() ?? "";
    const fits = index === 0 || line.length + word.length <= LINE_LENGTH;
    lines.push(...(fits ? [line + word] : [line, word]));
  }
  return foldField({ name: name.toLowerCase(), raw: `${lines.join("\r\n")}\r\n` });
}

export function textField(name: string, value: string): HeaderField {
  if (isAscii(value)) return plainField(name, value);
  const text = toByteString(decodeHeaderText(value.replace(/[\r\n]+[ \t]?/g, " ")));
  return plainField(name, encodeWords(text));
}

export function subjectField(value: string): HeaderField {
  const characters = value.match(/.[\x80-\xbf]{0,3}/gs) ?? [];
  if (characters.length <= MAX_SUBJECT_CHARACTERS) return textField("Subject", value);
  const start = characters.slice(0, MAX_SUBJECT_CHARACTERS - 1).join("");
  return textField("Subject", start + toByteString("…"));
}

function formatName(name: string): string {
  if (!isAscii(name)) return encodeWords(name);
  // An encoded word may not stand in quotes (RFC 2047 §5).
  const isEncoded = name.includes("=?") && !/[",<>@:;()\\]/.test(name);
  return isEncoded ? name : `"${name.replace(/["\\]/g, "\\$&")}"`;
}

export function addressField(name: string, values: readonly string[]): HeaderField {
  const formatted = values.flatMap(parseMailboxes).flatMap((mailbox) => {
    const address = toAddress(mailbox);
    if (!address) return [];
    const angled = `<${toByteString(formatAddress(address))}>`;
    return mailbox.name ? `${formatName(mailbox.name)} ${angled}` : angled;
  });
  return plainField(name, formatted.join(", "));
}

/** The fields that every new message starts with. */
export function originFields({ now, hostname }: { now: number; hostname: string }): HeaderField[] {
  return [
    plainField("Date", formatDate(now)),
    plainField("Message-ID", `<${crypto.randomUUID()}@${hostname}>`),
    plainField("X-Sieve", "Pillarbox"),
    plainField("MIME-Version", "1.0"),
  ];
}

/** The last fields of a message that is plain text, and its body, in a form that any server takes. */
export function plainContent(text: string): { fields: HeaderField[]; body: string } {
  const lines = text.replace(/\r\n|\r|\n/g, "\r\n").replace(/(?<!\n)$/, "\r\n");
  const isSafe =
    !/[^\t\r\n -~]/.test(lines) && lines.split("\n").every(({ length }) => length < 998);
  const fields = [
    plainField("Content-Type", "text/plain; charset=utf-8"),
    plainField("Content-Transfer-Encoding", isSafe ? "7bit" : "base64"),
  ];
  const base64 = Buffer.from(lines, "latin1").toString("base64");
  return { fields, body: isSafe ? lines : base64.replace(/.{1,76}/g, "$&\r\n") };
}
