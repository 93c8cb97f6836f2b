// The addresses that a script gives, alone or in the `mailto:` URI of a notification (RFC 6068,
// RFC 5436 §2). All text is in byte strings.
import { type Address, formatAddress } from "../message/address.ts";
import { readMailboxes, toAddress } from "../message/address-list.ts";
import { isServerField } from "../message/header.ts";
import { LIMITS } from "./capabilities.ts";
import { quote, ScriptError } from "./language/problems.ts";

const MAX_LENGTH = 4096;

/** One address, with or without a name (RFC 5228 §2.4.2.3). */
function parseScriptAddress(bytes: string): Address | undefined {
  if (bytes.length > MAX_LENGTH || /[\x00-\x08\x0a-\x1f\x7f]/.test(bytes.trim())) return undefined;
  const [mailbox, another] = readMailboxes(bytes);
  return mailbox && !another ? toAddress(mailbox) : undefined;
}

/** The address alone, as ordinary text. */
export function bareAddress(bytes: string): string | undefined {
  const address = parseScriptAddress(bytes);
  return address && formatAddress(address);
}

export function addressProblem(bytes: string): string | undefined {
  return parseScriptAddress(bytes) ? undefined : `${quote(bytes)} is not a mail address`;
}

export interface Mailto {
  readonly to: string[];
  readonly cc: string[];
  readonly fields: [name: string, value: string][];
  subject?: string;
  body?: string;
}

const MAX_URI_LENGTH = 16 * 1024;
const MAX_FIELDS = 100;
/** RFC 5436 §2.7 and RFC 6068 §3: a URI does not get to set these. */
const IGNORED =
  /^(?:from|sender|bcc|date|message-id|auto-submitted|mime-version|(?:content|resent)-.*)$/;

export function percentDecode(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
}

function readRecipients(list: string): string[] {
  const recipients = list.match(/(?:"[^"]*"|[^,])+/g) ?? [];
  const problem = recipients.map(addressProblem).find(Boolean);
  if (problem) throw new ScriptError(problem);
  return recipients;
}

/** Throws a ScriptError. */
export function parseMailto(uri: string): Mailto {
  const [, path, query = ""] = /^mailto:([^?]*)(?:\?(.*))?$/is.exec(uri) ?? [];
  if (path === undefined) throw new ScriptError(`${quote(uri)} is not a mailto: address`);
  if (uri.length > MAX_URI_LENGTH) throw new ScriptError(`a URI may have ${MAX_URI_LENGTH} bytes`);
  const [stray] = /[^\w.~!$'()*+,;:@%&=?/-]|%(?![\da-f]{2})/i.exec(uri) ?? [];
  if (stray)
    throw new ScriptError(`${quote(stray)} must be percent-encoded in a URI; see :encodeurl`);

  const mailto: Mailto = { to: readRecipients(percentDecode(path)), cc: [], fields: [] };
  const pairs = query.split("&").filter(Boolean);
  if (pairs.length > MAX_FIELDS) throw new ScriptError(`a URI may have ${MAX_FIELDS} fields`);
  for (const pair of pairs) {
    const [written = "", value = ""] = pair.split(/=(.*)/).map(percentDecode);
    const name = written.toLowerCase();
    if (!/^[!-9;-~]+$/.test(name)) throw new ScriptError(`field name ${quote(written)} is invalid`);
    if (name === "to" || name === "cc") mailto[name].push(...readRecipients(value));
    else if (name === "subject" || name === "body") mailto[name] = value;
    else if (!IGNORED.test(name) && !isServerField(name)) mailto.fields.push([written, value]);
  }
  if (mailto.to.length + mailto.cc.length > LIMITS.notificationRecipients) {
    throw new ScriptError(`a notification may have ${LIMITS.notificationRecipients} recipients`);
  }
  return mailto;
}

export function mailtoProblem(uri: string): string | undefined {
  try {
    parseMailto(uri);
    return undefined;
  } catch (error) {
    if (error instanceof ScriptError) return error.message;
    throw error;
  }
}
