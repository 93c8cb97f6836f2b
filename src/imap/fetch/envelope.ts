// ENVELOPE (RFC 3501 §7.4.2)
import type { AddressListEntry, HeaderMailbox } from "../../message/address-list.ts";
import type { Envelope } from "../../message/envelope.ts";
import { formatString, formatStringOrNil } from "../syntax/strings.ts";

/** NIL in place of a missing half would mark a group. The stand-ins are those of Dovecot. */
function formatMailbox({ name, route, local, domain }: HeaderMailbox): string {
  const address = `${formatString(local || "MISSING_MAILBOX")} ${formatString(domain || "MISSING_DOMAIN")}`;
  return `(${formatStringOrNil(name)} ${formatStringOrNil(route)} ${address})`;
}

function formatEntry(entry: AddressListEntry): string {
  if (!("group" in entry)) return formatMailbox(entry);
  const members = entry.members.map(formatMailbox).join("");
  return `(NIL NIL ${formatString(entry.group)} NIL)${members}(NIL NIL NIL NIL)`;
}

function formatAddresses(entries: AddressListEntry[] | undefined, fallback = "NIL"): string {
  return entries ? `(${entries.map(formatEntry).join("")})` : fallback;
}

export function formatEnvelope(envelope: Envelope = {}): string {
  const from = formatAddresses(envelope.from);
  const fields = [
    formatStringOrNil(envelope.date),
    // Folding leaves tabs and runs of spaces, which a client would show.
    formatStringOrNil(envelope.subject?.replace(/[ \t]{2,}|\t/g, " ")),
    from,
    formatAddresses(envelope.sender, from),
    formatAddresses(envelope.replyTo, from),
    formatAddresses(envelope.to),
    formatAddresses(envelope.cc),
    formatAddresses(envelope.bcc),
    formatStringOrNil(envelope.inReplyTo),
    formatStringOrNil(envelope.messageId),
  ];
  return `(${fields.join(" ")})`;
}
