// A subject without what replies, forwards and mailing lists add to it (RFC 5256 §2.1).

export interface BaseSubject {
  readonly text: string;
  /** Whether it was marked as a reply or a forward. */
  readonly isReply: boolean;
}

/** The patterns below may pass over the text more than once. */
const MAX_LENGTH = 1000;
const BLOB = /^\[[^[\]]*\] ?/;
const REPLY_MARK = /^(?:re|fwd?) ?(?:\[[^[\]]*\] ?)?: ?/i;
const FORWARD_TRAILER = / ?\(fwd\)$/i;
const FORWARD_WRAPPER = /^\[fwd: ?(.*?) ?\]$/is;

/** `subject` has its encoded words decoded. */
export function findBaseSubject(subject: string): BaseSubject {
  let text = subject
    .slice(0, MAX_LENGTH)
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
