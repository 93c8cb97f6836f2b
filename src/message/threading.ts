// What threads are made from: base subjects (RFC 5256 §2.1) and message ids (RFC 5322 §3.6.4).
import { isSpecial, tokenize, withoutComments } from "./tokens.ts";

/** A subject without what replies, forwards and mailing lists add to it. */
export interface BaseSubject {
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
export function findBaseSubject(subject: string): BaseSubject {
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
export function parseMessageIds(value = ""): string[] {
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
