// The header fields in which programs keep a message's state inside an mbox.
import { firstValue, type HeaderField } from "../../message/header.ts";
import { FLAG, type Flags } from "../../store/mail/flags.ts";
import { toKeywords } from "../mail/source.ts";

/** Those that Dovecot keeps from its clients. */
export const STATE_FIELD = /^(?:Content-Length|Status|X-(?:IMAP|IMAPbase|Keywords|Status|UID))$/i;
export const MOZILLA_FIELD = /^X-Mozilla-(?:Status2?|Keys)$/i;

const X_STATUS: readonly [letter: string, bit: number][] = [
  ["A", FLAG.answered],
  ["F", FLAG.flagged],
  ["T", FLAG.draft],
  ["D", FLAG.deleted],
];

/** From Thunderbird's nsMsgMessageFlags. The upper half is in X-Mozilla-Status2. */
const MOZILLA = { expunged: 0x8, forwarded: 0x1000 };
const MOZILLA_FLAGS: readonly [theirs: number, ours: number][] = [
  [0x1, FLAG.seen],
  [0x2, FLAG.answered],
  [0x4, FLAG.flagged],
  [0x200000, FLAG.deleted],
];

function words(fields: readonly HeaderField[], name: string): string[] {
  return (firstValue(fields, name) ?? "").split(/[\s,]+/);
}

export function readStatus(fields: readonly HeaderField[]): Flags {
  const letters = firstValue(fields, "x-status") ?? "";
  const seen = firstValue(fields, "status")?.includes("R") ? FLAG.seen : 0;
  return {
    flags: X_STATUS.reduce(
      (bits, [letter, bit]) => (letters.includes(letter) ? bits | bit : bits),
      seen as number,
    ),
    keywords: toKeywords(words(fields, "x-keywords")),
  };
}

/** Undefined for a message that was deleted, and only waits for the file to be compacted. */
export function readMozillaStatus(fields: readonly HeaderField[]): Flags | undefined {
  const bitsOf = (name: string): number => Number.parseInt(firstValue(fields, name) ?? "", 16);
  const status = bitsOf("x-mozilla-status") | bitsOf("x-mozilla-status2");
  if (status & MOZILLA.expunged) return undefined;
  const forwarded = status & MOZILLA.forwarded ? "$Forwarded" : "";
  return {
    flags: MOZILLA_FLAGS.reduce(
      (bits, [theirs, ours]) => (status & theirs ? bits | ours : bits),
      0,
    ),
    keywords: toKeywords([...words(fields, "x-mozilla-keys"), forwarded]),
  };
}

export function formatStatus(uid: number, { flags, keywords }: Flags): string {
  const letters = X_STATUS.map(([letter, bit]) => (flags & bit ? letter : "")).join("");
  return [
    `X-UID: ${uid}\n`,
    `Status: ${flags & FLAG.seen ? "RO" : "O"}\n`,
    letters && `X-Status: ${letters}\n`,
    keywords && `X-Keywords: ${keywords}\n`,
  ].join("");
}

/** A header's text without the fields whose names match. Lines that are no field stay. */
export function withoutFields(header: string, ...names: RegExp[]): string {
  return header.replace(
    /(?<=^|\n)([!-9;-~]+):[^\n]*(?:\n[ \t][^\n]*)*\n?/g,
    (field, name: string) => (names.some((pattern) => pattern.test(name)) ? "" : field),
  );
}
