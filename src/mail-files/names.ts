// Folder names, subscriptions and keywords as Dovecot's files have them. Names are in modified UTF-7,
// with the escapes of its listescape plugin.
import { isUtf8 } from "node:buffer";
import {
  decodeMailboxName,
  encodeMailboxName,
  normalizeInbox,
} from "../imap/syntax/mailbox-name.ts";

/** With room for a suffix, below the 255 of most file systems. */
const MAX_FILE_NAME_BYTES = 240;

function decodeLevel(level: string): string {
  const bytes = Buffer.from(level, "latin1");
  const text = decodeMailboxName(level) ?? bytes.toString(isUtf8(bytes) ? "utf8" : "latin1");
  return text.replace(/\\(2e|2f|5c|7e|6d)/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
}

/** What no mailbox may have in its name becomes `_`. */
export function joinLevels(levels: readonly string[]): string {
  const allowed = levels.map((level) =>
    level.replace(/[\p{Cc}\u2028\u2029/]/gu, "_").replace(/^\.{0,2}$/, "_"),
  );
  return normalizeInbox(allowed.join("/"));
}

/** From byte strings. */
export function mailboxNameOf(levels: readonly string[]): string {
  return joinLevels(levels.map(decodeLevel));
}

/** `special` matches the characters that mean something in the layout. */
export function encodeLevels(name: string, special: RegExp): string[] {
  const escaped = (character: string): string => `\\${character.charCodeAt(0).toString(16)}`;
  return name.split("/").map((level) => encodeMailboxName(level).replace(special, escaped));
}

/** A name that is too long for a file is cut, and stays unlike any other. */
export function fitFileName(name: string): string {
  if (name.length <= MAX_FILE_NAME_BYTES) return name;
  const start = name.slice(0, 200).replace(/&[^-]*$|[\xc0-\xff][\x80-\xbf]*$/, "");
  return `${start}_${shortKey(name)}`;
}

/** One above the highest UID must still fit in 32 bits. */
export function isUid(number: number): boolean {
  return Number.isInteger(number) && number > 0 && number < 2 ** 32 - 1;
}

export function shortKey(identity: string): string {
  return Bun.CryptoHasher.hash("sha256", identity).toString("base64url", 0, 16);
}

/** The letter that stands for each flag in some format. */
export type FlagLetters = readonly (readonly [letter: string, bit: number])[];

export function readFlagLetters(known: FlagLetters, letters: string): number {
  return known.reduce((bits, [letter, bit]) => (letters.includes(letter) ? bits | bit : bits), 0);
}

/** A keyword is an atom (RFC 3501 §9), so any other character becomes `_`. */
export function toKeywords(words: readonly string[]): string {
  const atoms = words.filter(Boolean).map((word) => word.replace(/[^!-~]|[(){%*"\\\]]/g, "_"));
  return atoms.join(" ");
}

export const MAX_SUBSCRIPTIONS_BYTES = 8 * 1024 * 1024;
/** Since version 2 of the list of subscriptions, tabs stand between the levels. */
const HEADER = "V\t2\n\n";

/** `separator` is that of the layout, which the first version has between the levels. */
export function parseSubscriptions(file: Buffer, separator: string): string[] {
  const text = file.toString("latin1").replace(/^\xef\xbb\xbf|\r(?=\n)/g, "");
  const isTabbed = text.startsWith(HEADER);
  const lines = text.slice(isTabbed ? HEADER.length : 0).split("\n");
  return lines
    .filter(Boolean)
    .map((line) => mailboxNameOf(line.split(isTabbed ? "\t" : separator)));
}

export function formatSubscriptions(names: readonly string[], special: RegExp): string {
  return HEADER + names.map((name) => `${encodeLevels(name, special).join("\t")}\n`).join("");
}
