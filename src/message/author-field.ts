// From, Sender and their Resent- forms, read strictly. Parsers agree only on the plain forms
// `address`, `Name <address>` and `address (Name)`: each mends anything else in its own way.
import { type Address, parseAddress } from "./address.ts";
import { decodeHeaderText, decodeUnlabelled, findCharsetDecoder } from "./decoding.ts";
import { toByteString } from "./header.ts";

interface AuthorField {
  readonly authors: Address[];
  /** In a name, where some programs take them for the author. Not all are valid addresses. */
  readonly exposed: string[];
  /** In a name that is safely in quotes, so that only a person could be misled. */
  readonly quoted: string[];
  /** Those of `exposed` that only stand in a remark, as in `Ann (ann@example.org) via Drive`. */
  readonly remarked: string[];
}

const MAX_LENGTH = 8 * 1024;

const SPECIALS = String.raw`"()<>[\]\\,;:@`;
const ATOM = String.raw`[^\s${SPECIALS}]+`;
const ADDRESS = `(?:${ATOM}|"${ATOM}")@${ATOM}`;
const QUOTED = String.raw`"(?:[^"\\]|\\.)*"`;
const NESTED_TEXT = String.raw`[^()<>"\\@]`;
const INNER_COMMENT = String.raw`\(${NESTED_TEXT}*\)`;
/** Nodemailer ends a comment at the first `)`, so one that holds another may have no `@`. */
const COMMENT = String.raw`\((?:[^()<>"\\]*|(?:${NESTED_TEXT}*${INNER_COMMENT})+${NESTED_TEXT}*)\)`;
const BLANKS = "[ \\t]*";
const COMMENTS = `(?:[ \\t]|${COMMENT})*`;
const NAME = `(?:[^${SPECIALS}]|${QUOTED}|${COMMENT})*|${BLANKS}${ADDRESS}${BLANKS}`;
const IN_ANGLES = `(?<name>${NAME})<${BLANKS}(?<inAngles>${ADDRESS})${BLANKS}>`;
const BARE = `(?<before>${COMMENTS})(?<bare>${ADDRESS})`;
const MAILBOX = new RegExp(`(?:${IN_ANGLES}|${BARE})(?<after>${COMMENTS})(?:,|$)`, "gy");

const SAFELY_QUOTED = /^[ \t]*"[^"\\<>]*"[ \t]*$/;
/** What ends a line or a string for some programs, or turns the text around. */
const CONTROL = /[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029\u202d\u202e]/;
const STRICT_ENCODED_WORD =
  /=\?([\w.:-]+)(?:\*[\w-]+)?\?(?:b\?[a-z\d+/]*={0,2}|q\?(?:[^?"\\()]|\([^?"\\()]*\))*)\?=/gi;
/** With a dot in its domain, so that `Bob @ Home` is none. */
const MENTION = new RegExp(
  String.raw`(?<![^\s${SPECIALS}])(?:${ATOM})?@[^\s@.]*\.[^\s${SPECIALS}]*`,
  "g",
);

/** In a charset that we cannot read, a word could say anything. */
function isReadable(charset: string): boolean {
  if (/^(?:unknown-8bit|x-unknown)$/i.test(charset)) return true;
  return (
    !/16|ucs|^(?:cs)?unicode/i.test(charset.replace(/^iso-8859-16$/i, "")) &&
    findCharsetDecoder(charset) !== undefined
  );
}

/** Undefined if programs may decode it differently. */
function decodeName(name: string): string | undefined {
  const rest = name.replace(STRICT_ENCODED_WORD, (word, charset: string) =>
    isReadable(charset) ? " " : word,
  );
  if (rest.includes("=?")) return undefined;
  const text = decodeHeaderText(toByteString(name));
  return CONTROL.test(text) || text.includes("=?") ? undefined : text;
}

function findMentions(name: string): string[] {
  const visible = name
    .normalize("NFKC")
    .replace(/[\p{Cf}\\\ufffd]/gu, "")
    .replaceAll("。", ".");
  if (!visible.includes("@")) return [];
  // RFC 5322 §4.4 allows blanks and comments around the dots and the at sign of an address.
  const readings = [visible, visible.replace(/\([^()]*\)|"/g, "")];
  return readings
    .map((text) => text.replace(/\s+/g, " ").replace(/ ?([.@]) ?/g, "$1"))
    .flatMap((text) => text.match(MENTION) ?? [])
    .map((text) => text.replace(/^'(.*)'$/, "$1"));
}

function readAddress(text: string): Address | undefined {
  // Some parsers decode an encoded word even here, though RFC 2047 §5 forbids it.
  return /=\?|\p{C}/u.test(text) ? undefined : parseAddress(text);
}

/** Takes an unfolded byte string. Undefined unless it is a list of mailboxes in the plain forms. */
export function readAuthorField(value: string): AuthorField | undefined {
  if (value.length > MAX_LENGTH) return undefined;
  const text = decodeUnlabelled(value);
  if (CONTROL.test(text)) return undefined;

  const field: AuthorField = { authors: [], exposed: [], quoted: [], remarked: [] };
  let length = 0;
  for (const { 0: mailbox, groups = {} } of text.matchAll(MAILBOX)) {
    length += mailbox.length;
    const author = readAddress(groups.inAngles ?? groups.bare ?? "");
    if (!author) return undefined;
    field.authors.push(author);

    for (const name of [groups.name ?? groups.before ?? "", groups.after ?? ""]) {
      const decoded = decodeName(name);
      if (decoded === undefined) return undefined;
      const isSafe = decoded === name && SAFELY_QUOTED.test(name);
      // An address in place of the name is the author to many parsers, whatever its domain.
      const isAddress = new RegExp(`^${BLANKS}${ADDRESS}${BLANKS}$`).test(name);
      if (isAddress && !readAddress(name.trim())) return undefined;
      const isRemark = /\p{L}\s+\S+\s+\p{L}/u.test(decoded) && !/[<>]/.test(decoded);
      if (isRemark && findMentions(decoded.replace(/\([^()]*\)/g, " ")).length === 0) {
        field.remarked.push(...findMentions(decoded));
      }
      field[isSafe ? "quoted" : "exposed"].push(
        ...(isAddress ? [name.trim()] : findMentions(decoded)),
      );
    }
  }
  return length > 0 && length === text.length ? field : undefined;
}
