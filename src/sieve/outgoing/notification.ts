// RFC 5436 §2.7

import { decodeHeaderText } from "../../message/decoding.ts";
import {
  firstValue,
  type HeaderField,
  isAutoSubmitted,
  joinFields,
  toByteString,
} from "../../message/header.ts";
import type { Notify } from "../actions.ts";
import type { Host } from "../host.ts";
import { bareAddress } from "../mail/addresses.ts";
import {
  addressField,
  originFields,
  plainContent,
  plainField,
  subjectField,
  textField,
} from "./fields.ts";
import type { Letter } from "./letter.ts";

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
