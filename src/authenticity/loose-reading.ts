// Header text as a forgiving mail program might read it. A forger writes for that reader.
import { normalizeDomain } from "../message/address.ts";
import { fromByteString } from "../message/header.ts";

const ENCODED_WORD = /=\?[^?\s]+\?([bq])\?([^?]*)\?=(?:\s+(?==\?))?/gi;
const MAX_LABELS = 127;

function decodeWord(_word: string, encoding: string, text: string): string {
  if (encoding.toLowerCase() === "b") return Buffer.from(text, "base64").toString("latin1");
  return text
    .replaceAll("_", " ")
    .replace(/=([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}

/** Takes a byte string. Opens encoded words, and drops backslashes and what cannot be seen. */
export function readLoosely(bytes: string): string {
  const text = fromByteString(bytes.replace(ENCODED_WORD, decodeWord));
  return text.normalize("NFKC").replace(/(?!\t)[\p{C}\\\ufffd]/gu, "");
}

/** The domain that `text` starts with; if that is not a valid one, its nearest valid parent. */
export function leadingDomain(text: string): string | undefined {
  const name = /[\p{L}\p{N}][\p{L}\p{M}\p{N}_.。-]*/u.exec(text)?.[0] ?? "";
  const labels = name.split(/[.。]/).filter(Boolean).slice(-MAX_LABELS);
  for (let start = 0; start < labels.length; start++) {
    if (!normalizeDomain(labels[start] ?? "")) continue;
    const domain = normalizeDomain(labels.slice(start).join("."));
    if (domain) return domain;
  }
  return undefined;
}
