// Flags are the letters after ":2," in a file's name. dovecot-keywords says what a to z stand for.
import { FLAG, type Flags, splitKeywords } from "../../store/mail/flags.ts";
import { toKeywords } from "../mail/source.ts";

export const MAX_KEYWORDS = 26;

/** In the order of ASCII, as names must have them. */
const LETTERS: readonly [letter: string, bit: number][] = [
  ["D", FLAG.draft],
  ["F", FLAG.flagged],
  ["R", FLAG.answered],
  ["S", FLAG.seen],
  ["T", FLAG.deleted],
];

function keywordLetter(index: number): string {
  return String.fromCharCode("a".charCodeAt(0) + index);
}

/** By their letters. */
export function parseKeywords(text: string): Map<string, string> {
  const lines = [...text.matchAll(/^(?:\xef\xbb\xbf)?(\d{1,2}) ([^\r\n]+)/gm)];
  const known = lines.filter(([, index]) => Number(index) < MAX_KEYWORDS);
  return new Map(known.map(([, index, name = ""]) => [keywordLetter(Number(index)), name]));
}

export function formatKeywords(keywords: readonly string[]): string {
  return keywords.map((keyword, index) => `${index} ${keyword}\n`).join("");
}

export function flagsOfName(name: string, keywords: ReadonlyMap<string, string>): Flags {
  const letters = /:2,([^,]*)/.exec(name)?.[1] ?? "";
  // Dovecot has this name for a letter that is not in the list.
  const nameOf = (letter: string): string =>
    keywords.get(letter) ?? `unknown-${letter.charCodeAt(0) - "a".charCodeAt(0)}`;
  return {
    flags: LETTERS.reduce(
      (bits, [letter, bit]) => (letters.includes(letter) ? bits | bit : bits),
      0,
    ),
    keywords: toKeywords([...new Set(letters.match(/[a-z]/g))].map(nameOf)),
  };
}

/** Keywords that are not in `listed` are left out. */
export function lettersOf({ flags, keywords }: Flags, listed: readonly string[]): string {
  const own = splitKeywords(keywords.toLowerCase());
  return [
    ...LETTERS.map(([letter, bit]) => (flags & bit ? letter : "")),
    ...listed.map((keyword, index) =>
      own.includes(keyword.toLowerCase()) ? keywordLetter(index) : "",
    ),
  ].join("");
}
