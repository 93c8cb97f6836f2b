// Header text as a forgiving mail program might read it. A forger writes for that reader.
import { normalizeDomain } from "../message/address.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { fromByteString, toByteString } from "../message/header.ts";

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
