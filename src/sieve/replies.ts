// The mail that scripts write, and whether it is due: vacation replies (RFC 5230 §4.5 to §5, RFC 3834)
// and notifications (RFC 5436 §2.7).
import { inTimeSlices } from "../base/time-slice.ts";
import { addressKey, formatAddress, parseAddress, parseAddressKey } from "../message/address.ts";
import { readMailboxes, toAddress } from "../message/address-list.ts";
import {
  addressField,
  originFields,
  plainContent,
  plainField,
  subjectField,
  textField,
} from "../message/compose.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import {
  fieldValues,
  firstValue,
  type HeaderField,
  isAutoSubmitted,
  joinFields,
  parseHeader,
  toByteString,
} from "../message/header.ts";
import type { Notify, Vacation } from "./actions.ts";
import { bareAddress } from "./addresses.ts";
import { type Host, memoryKey } from "./host.ts";

/** A new message that a script causes. */
export interface Letter {
  readonly kind: "vacation" | "notify";
  /** Empty for the null sender. */
  readonly sender: string;
  readonly recipients: readonly string[];
  /** Byte strings. */
  readonly header: string;
  readonly body: string;
  /** It is sent only if this key is not remembered, and then the key is. */
  readonly once?: { readonly key: string; readonly until: number };
}

type Fields = readonly HeaderField[];

const ROBOT =
  /^(?:mailer-daemon|listserv|majordomo|(?:no|do[-_.]?not)[-_.]?reply|bounces?)(?:$|[-+_.=])|^owner-|-(?:request|owner|bounces?)(?:$|\+)/i;
const LIST_FIELD = /^list-(?:id|help|subscribe|unsubscribe|post|owner|archive)$/;
const RECIPIENT_FIELDS = ["to", "cc", "bcc", "resent-to", "resent-cc", "resent-bcc"];
const MAX_REFERENCES = 20;

function findObjection(host: Host, fields: Fields, own: ReadonlySet<string>): string | undefined {
  const says = (name: string, pattern: RegExp): boolean =>
    fieldValues(fields, name).some((value) => pattern.test(value));
  const sender = parseAddress(host.envelope.from);
  if (!sender || says("content-type", /^multipart\/report/i)) return "the message is a bounce";
  if (host.junk || says("x-spam-flag", /^yes/i)) return "the message is junk";
  if (own.has(addressKey(sender))) return "the sender is the user";
  if (fields.some(({ name }) => LIST_FIELD.test(name))) return "the message is from a list";
  if (says("precedence", /^(?:bulk|list|junk)/i)) return "the message is bulk mail";
  if (ROBOT.test(sender.local) || isAutoSubmitted(fields)) return "the sender is a robot";
  if (says("x-auto-response-suppress", /\b(?:all|oof)\b/i)) return "the sender wants none";
  return undefined;
}

/** The first of `keys` in these fields, with the name that it has there. */
async function findMention(
  fields: Fields,
  names: string[],
  keys: ReadonlySet<string>,
): Promise<string | undefined> {
  const values = names.flatMap((name) => fieldValues(fields, name));
  for await (const mailbox of inTimeSlices(values.values().flatMap(readMailboxes))) {
    const address = toAddress(mailbox);
    if (!address || !keys.has(addressKey(address))) continue;
    const name = mailbox.name ? `"${mailbox.name.replace(/["\\]/g, "\\$&")}" ` : "";
    return `${name}<${toByteString(formatAddress(address))}>`;
  }
  return undefined;
}

function threadFields(fields: Fields): HeaderField[] {
  const ids = (name: string): string[] => firstValue(fields, name)?.match(/<[!-;=?-~]+>/g) ?? [];
  const [id] = ids("message-id");
  if (!id) return [];
  const references = [...ids("references").slice(-MAX_REFERENCES), id];
  return [plainField("In-Reply-To", id), plainField("References", references.join(" "))];
}

/** Of a `:mime` reason's header only the Content fields count, so it cannot name another author. */
function mimeContent(reason: string): { fields: HeaderField[]; body: string } {
  const [header = "", body] = reason.split(/(?<=^|\n)\r\n(.*)/s);
  if (body === undefined) return plainContent(reason);
  const fields = parseHeader(header).filter(({ name }) => name.startsWith("content-"));
  return { fields, body: body.replace(/\r\n|\r|\n/g, "\r\n").replace(/(?<!\n)$/, "\r\n") };
}

/** The reply, or why there is none. */
export async function answer(
  host: Host,
  fields: Fields,
  action: Vacation,
): Promise<Letter | string> {
  const { from: sender, to } = host.envelope;
  const addresses = [host.user, to, ...action.addresses.map(bareAddress)];
  const own = new Set(addresses.flatMap((address) => parseAddressKey(address ?? "") ?? []));
  const objection = findObjection(host, fields, own);
  if (objection) return objection;
  const addressed = await findMention(fields, RECIPIENT_FIELDS, own);
  if (!addressed) return "the user is not among the recipients in the header; see :addresses";
  const senderKey = parseAddressKey(sender) ?? sender;
  const key = memoryKey("vacation", action.handle, senderKey);
  if (action.seconds > 0 && (await host.remembers(key))) return "the sender has had one already";

  const from = action.from ?? addressed;
  const named = await findMention(fields, ["sender", "resent-from", "from"], new Set([senderKey]));
  const subject = toByteString(decodeHeaderText(firstValue(fields, "subject") ?? ""));
  const content = action.isMime ? mimeContent(action.reason) : plainContent(action.reason);
  const header = joinFields([
    addressField("From", [from]),
    addressField("To", [named ?? `<${toByteString(sender)}>`]),
    subjectField(action.subject || (subject ? `Auto: ${subject}` : "Automated reply")),
    ...threadFields(fields),
    plainField("Auto-Submitted", "auto-replied (vacation)"),
    plainField("Precedence", "bulk"),
    plainField("X-Auto-Response-Suppress", "All"),
    ...originFields(host),
    ...content.fields,
  ]);
  return {
    kind: "vacation",
    sender: "",
    recipients: [sender],
    header,
    body: content.body,
    once: action.seconds > 0 ? { key, until: host.now + action.seconds * 1000 } : undefined,
  };
}

const PRIORITIES: Readonly<Record<string, readonly [number, string]>> = {
  1: [1, "High"],
  2: [3, "Normal"],
  3: [5, "Low"],
};

/** The notification, or why there is none. Those in `earlier` have had one, in lower case. */
export function announce(
  host: Host,
  fields: readonly HeaderField[],
  { mailto, from, message, importance }: Notify,
  earlier: ReadonlySet<string>,
): Letter | string {
  if (isAutoSubmitted(fields)) return "the sender is a robot";
  const notified = new Set(earlier);
  const recipients: string[] = [];
  const isNew = (written: string): boolean => {
    const address = bareAddress(written) ?? "";
    if (notified.has(address.toLowerCase())) return false;
    notified.add(address.toLowerCase());
    recipients.push(address);
    return true;
  };
  const lists = { To: mailto.to.filter(isNew), Cc: mailto.cc.filter(isNew) };
  if (recipients.length === 0) return "there is nobody left to notify";

  const author = bareAddress(from ?? "") ?? host.user;
  const subject = toByteString(decodeHeaderText(firstValue(fields, "subject") ?? "Notification"));
  const [priority, word] = PRIORITIES[importance] as [number, string];
  const content = plainContent(mailto.body ?? "Notification of new message.");
  const header = joinFields([
    addressField("From", [from ?? toByteString(host.user)]),
    ...Object.entries(lists).flatMap(([name, list]) => (list[0] ? addressField(name, list) : [])),
    subjectField(message ?? mailto.subject ?? subject),
    plainField("Auto-Submitted", `auto-notified; owner-email="${toByteString(host.user)}"`),
    plainField("Precedence", "bulk"),
    plainField("X-Priority", `${priority} (${word})`),
    plainField("Importance", word),
    ...mailto.fields.map(([name, value]) => textField(name, value)),
    ...originFields(host),
    ...content.fields,
  ]);
  const sender = host.envelope.from === "" ? "" : author;
  return { kind: "notify", sender, recipients, header, body: content.body };
}
