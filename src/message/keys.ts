// What messages are sorted, searched and threaded by, in a form that is short enough to store.
// The store keeps these values, so a change here is a change of the stored format.

import type { AddressListEntry } from "./address-list.ts";
import { parseHeaderDate } from "./dates.ts";
import { decodeHeaderText } from "./decoding.ts";
import type { Envelope } from "./mime.ts";
import { isSpecial, tokenize, withoutComments } from "./tokens.ts";

// What threads are made from: base subjects (RFC 5256 §2.1) and message ids (RFC 5322 §3.6.4).

/** A subject without what replies, forwards and mailing lists add to it. */
interface BaseSubject {
  readonly text: string;
  /** Whether it was marked as a reply or a forward. */
  readonly isReply: boolean;
}

/** The patterns below may pass over the text more than once. */
const MAX_SUBJECT_LENGTH = 1000;
const BLOB = /^\[[^[\]]*\] ?/;
const REPLY_MARK = /^(?:re|fwd?) ?(?:\[[^[\]]*\] ?)?: ?/i;
const FORWARD_TRAILER = / ?\(fwd\)$/i;
const FORWARD_WRAPPER = /^\[fwd: ?(.*?) ?\]$/is;

/** `subject` has its encoded words decoded. */
function findBaseSubject(subject: string): BaseSubject {
  let text = subject
    .slice(0, MAX_SUBJECT_LENGTH)
    .replace(/[ \t\r\n]+/g, " ")
    .replace(/^ | $/g, "");
  let isReply = false;
  for (;;) {
    const unmarked = text.replace(FORWARD_TRAILER, "").replace(REPLY_MARK, "");
    const withoutBlob = text.replace(BLOB, "");
    if (unmarked !== text) {
      text = unmarked;
      isReply = true;
    } else if (withoutBlob !== text && withoutBlob !== "") {
      text = withoutBlob;
    } else if (FORWARD_WRAPPER.test(text)) {
      text = text.replace(FORWARD_WRAPPER, "$1");
      isReply = true;
    } else {
      return { text, isReply };
    }
  }
}

/** Of a longer field the end is read, which names the nearest messages. */
const MAX_IDS_LENGTH = 64 * 1024;

/** Without quotes, comments and blanks, so that equal ids are equal strings (RFC 5256 §3). */
function parseMessageIds(value = ""): string[] {
  const ids: string[] = [];
  for (const [, written = ""] of value.slice(-MAX_IDS_LENGTH).matchAll(/<([^<>]*)>/g)) {
    if (!/["(\s]/.test(written)) {
      if (written.includes("@")) ids.push(written);
      continue;
    }
    const tokens = withoutComments(tokenize(written, "@"));
    if (tokens.some((token) => isSpecial(token, "@"))) {
      ids.push(tokens.map((token) => token.text).join(""));
    }
  }
  return ids;
}

// The keys themselves.

/** Stands for a field that must be searched in the envelope. Folded text has no lower case. */
export const TOO_LONG = "too long";

const MAX_SORT_LENGTH = 250;
const MAX_SEARCH_LENGTH = 400;
/** Of a value that is decoded. Encoded words take up to 12 bytes for a character. */
const MAX_WRITTEN_LENGTH = 16 * 1024;
/** The first, and the last of them, are kept. */
const MAX_REFERENCES = 100;
/** The message's own id, its first reference and its last ones. */
export const MAX_THREAD_KEYS = 8;

/** "Re:" in other languages, such as "AW:" and "回复：", which RFC 5256 leaves in a base subject. */
const SUBJECT_PREFIXES = /^(?:\p{L}{1,4}:|\[[^[\]]*\])+(?=.)/u;

/** All text is folded. */
export interface EmailKeys {
  /** Both are null without a Date field that can be read. The day is as written, at midnight UTC. */
  readonly sentAt: number | null;
  readonly sentDay: number | null;
  /** For sorting (RFC 5256 §3, RFC 5957): of the first address, its local part and display name. */
  readonly baseSubject: string;
  readonly isReply: 0 | 1;
  readonly fromLocal: string;
  readonly toLocal: string;
  readonly ccLocal: string;
  readonly fromName: string;
  readonly toName: string;
  /** For searching: the whole field, or `TOO_LONG`, or null if there is none. */
  readonly subject: string | null;
  readonly from: string | null;
  readonly to: string | null;
  readonly cc: string | null;
  readonly bcc: string | null;
  /** For THREAD, which only compares ids: a digest, and digests with spaces between. */
  readonly messageId: string;
  readonly references: string;
}

/**
 * Digests of a message id together with the subject. Two emails that have one in common belong to
 * the same thread (RFC 8621 §3).
 */
export interface ThreadKeys {
  readonly own: number | null;
  /** That of its first reference. */
  readonly root: number | null;
  readonly all: readonly number[];
}

export interface DerivedKeys {
  readonly keys: EmailKeys;
  readonly threadKeys: ThreadKeys;
}

/**
 * Text in the one form that is compared, close to that of RFC 5051. It ends in upper case because
 * the lower case of a sigma depends on what follows, and so on where a stream is split.
 */
export function fold(text: string): string {
  if (!/[^\0-\x7f]/.test(text)) return text.toUpperCase();
  return text.normalize("NFKD").toLowerCase().toUpperCase();
}

/** As a search sees them. */
export function formatAddresses(entries: readonly AddressListEntry[]): string {
  const written = entries.map((entry) => {
    if ("group" in entry) return `${entry.group}: ${formatAddresses(entry.members)};`;
    const address = entry.domain ? `<${entry.local}@${entry.domain}>` : `<${entry.local}>`;
    return entry.name ? `${entry.name} ${address}` : address;
  });
  return written.join(", ");
}

function decode(value = ""): string {
  return decodeHeaderText(value.slice(0, MAX_WRITTEN_LENGTH));
}

function sortKey(text: string): string {
  // Folding can make text longer, and a cut can split a surrogate pair.
  return fold(text.slice(0, MAX_SORT_LENGTH)).slice(0, MAX_SORT_LENGTH).toWellFormed();
}

function searchKey(value: string | undefined): string | null {
  if (value === undefined) return null;
  if (value.length > MAX_WRITTEN_LENGTH) return TOO_LONG;
  const text = fold(decodeHeaderText(value));
  return text.length > MAX_SEARCH_LENGTH ? TOO_LONG : text.toWellFormed();
}

function addressesKey(entries: readonly AddressListEntry[] | undefined): string | null {
  return searchKey(entries && formatAddresses(entries));
}

function localPartKey([first]: readonly AddressListEntry[] = []): string {
  if (!first) return "";
  return sortKey(decode("group" in first ? first.group : first.local));
}

function displayNameKey([first]: readonly AddressListEntry[] = []): string {
  if (!first) return "";
  if ("group" in first) return sortKey(decode(first.group));
  const address = first.domain ? `${first.local}@${first.domain}` : first.local;
  return sortKey(decode(first.name) || decode(address));
}

/** 48 bits, which SQLite stores in six bytes. */
function digest(text: string): number {
  return Number(Bun.hash.xxHash64(text) >> 16n);
}

function idDigest(id: string): string {
  return digest(id).toString(36);
}

/** RFC 5256 §3 */
function readReferences({ references, inReplyTo }: Envelope): string[] {
  const ids = parseMessageIds(references);
  ids.splice(1, ids.length - MAX_REFERENCES);
  return ids.length > 0 ? ids : parseMessageIds(inReplyTo).slice(0, 1);
}

function deriveThreadKeys(
  baseSubject: string,
  messageId: string | undefined,
  references: readonly string[],
): ThreadKeys {
  const subject = baseSubject.replace(/\s+/g, "").replace(SUBJECT_PREFIXES, "");
  const keyOf = (id: string): number => digest(`${subject} ${id}`);
  const own = messageId === undefined ? [] : [keyOf(messageId)];
  const root = references.slice(0, 1).map(keyOf);
  const nearest = references.slice(1).slice(2 - MAX_THREAD_KEYS);
  return {
    own: own[0] ?? null,
    root: root[0] ?? null,
    all: [...own, ...root, ...nearest.map(keyOf)],
  };
}

export function deriveKeys(envelope: Envelope): DerivedKeys {
  const { from, to, cc, bcc } = envelope;
  const sent = parseHeaderDate(envelope.date ?? "");
  const base = findBaseSubject(decode(envelope.subject));
  const [messageId] = parseMessageIds(envelope.messageId);
  const references = readReferences(envelope);
  const keys: EmailKeys = {
    sentAt: sent?.time ?? null,
    sentDay: sent?.day ?? null,
    baseSubject: sortKey(base.text),
    isReply: base.isReply ? 1 : 0,
    fromLocal: localPartKey(from),
    toLocal: localPartKey(to),
    ccLocal: localPartKey(cc),
    fromName: displayNameKey(from),
    toName: displayNameKey(to),
    subject: searchKey(envelope.subject),
    from: addressesKey(from),
    to: addressesKey(to),
    cc: addressesKey(cc),
    bcc: addressesKey(bcc),
    messageId: messageId === undefined ? "" : idDigest(messageId),
    references: references.map(idDigest).join(" "),
  };
  return { keys, threadKeys: deriveThreadKeys(keys.baseSubject, messageId, references) };
}
