// Readers trust results that bear our name, so only we may write them (RFC 8601 §5). A forger writes
// for the most forgiving mail program, so names are read here as that would read them.
import { normalizeDomain } from "../message/address.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { fieldValue, fromByteString, type HeaderField, toByteString } from "../message/header.ts";
import { isSpecial, joinTokens, type Token, tokenize } from "../message/tokens.ts";

const MAX_LABELS = 127;

/** Takes a byte string. Opens encoded words, and drops backslashes and what cannot be seen. */
export function readLoosely(bytes: string): string {
  // A byte that is not UTF-8 becomes U+FFFD, rather than a letter that would change a name.
  const text = decodeHeaderText(toByteString(fromByteString(bytes)));
  return text.normalize("NFKC").replace(/(?!\t)[\p{C}\\\ufffd]/gu, "");
}

/** The domain that `text` starts with; if that is not a valid one, its nearest valid parent. */
export function leadingDomain(text: string): string | undefined {
  const name = /[\p{L}\p{N}][\p{L}\p{M}\p{N}_.。-]*/u.exec(text)?.[0] ?? "";
  const labels = name.split(/[.。]/).filter(Boolean).slice(-MAX_LABELS);
  const domainFrom = (start: number): string | undefined =>
    normalizeDomain(labels.slice(start).join("."));
  const whole = domainFrom(0);
  if (whole) return whole;

  // The parents of a valid domain are valid too, so halving finds the longest in a few tries.
  let low = 1;
  let high = labels.length - 1;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (domainFrom(middle)) high = middle;
    else low = middle + 1;
  }
  return domainFrom(low);
}

/** No spelling of a host name needs more. */
const MAX_ID_LENGTH = 2048;
/** Of all such fields of a message. Real ones have a few hundred bytes. */
const MAX_READ_BYTES = 32 * 1024;

/** ARC-Authentication-Results has this before the authserv-id (RFC 8617 §4.1.1). */
const INSTANCE = /^i ?= ?\d+$/i;

function readAuthservId(value: string): string {
  let words: Token[] = [];
  for (const token of tokenize(value, ";")) {
    if (isSpecial(token, ";")) {
      const part = joinTokens(words);
      if (part !== "" && !INSTANCE.test(part)) break;
      words = [];
    } else if (token.kind !== "comment") {
      words.push(token);
    }
  }
  return joinTokens(words).trimStart().slice(0, MAX_ID_LENGTH);
}

function holdsResults({ name }: HeaderField): boolean {
  return name.endsWith("authentication-results");
}

export function claimsToBeOurs(field: HeaderField, hostname: string): boolean {
  if (!holdsResults(field)) return false;
  const value = fieldValue(field);
  const id = readAuthservId(value);
  const readings = [
    id,
    readLoosely(id).replace(/ ?\. ?(?=\D)/g, "."),
    readAuthservId(readLoosely(value).replaceAll('"', " ")),
  ];
  return readings.some((reading) => leadingDomain(reading.slice(0, MAX_ID_LENGTH)) === hostname);
}

/** Results that there is no room to read might bear our name, so they go as well. */
export function withoutForgedResults(
  fields: readonly HeaderField[],
  hostname: string,
): HeaderField[] {
  let room = MAX_READ_BYTES;
  return fields.filter((field) => {
    if (!holdsResults(field)) return true;
    if (field.raw.length > room) return false;
    room -= field.raw.length;
    return !claimsToBeOurs(field, hostname);
  });
}
