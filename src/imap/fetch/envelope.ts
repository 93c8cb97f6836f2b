// ENVELOPE (RFC 3501 §7.4.2)
import type { AddressListEntry, HeaderMailbox } from "../../message/address-list.ts";
import type { Envelope } from "../../message/mime.ts";
import type { ResponseWriter } from "../syntax/response-writer.ts";

/** NIL in place of a missing half would mark a group. The stand-ins are those of Dovecot. */
function writeMailbox(out: ResponseWriter, { name, route, local, domain }: HeaderMailbox): void {
  out.text("(").string(name);
  out.text(" ").string(route);
  out.text(" ").string(local || "MISSING_MAILBOX");
  out.text(" ").string(domain || "MISSING_DOMAIN");
  out.text(")");
}

function writeEntry(out: ResponseWriter, entry: AddressListEntry): void {
  if ("group" in entry) {
    out.text("(NIL NIL ").string(entry.group).text(" NIL)");
    for (const member of entry.members) writeMailbox(out, member);
    out.text("(NIL NIL NIL NIL)");
  } else {
    writeMailbox(out, entry);
  }
}

/** With the space before it. */
function writeAddresses(out: ResponseWriter, entries: AddressListEntry[] | undefined): void {
  if (!entries) {
    out.text(" NIL");
    return;
  }
  out.text(" (");
  for (const entry of entries) writeEntry(out, entry);
  out.text(")");
}

/** Folding leaves tabs and runs of spaces, which a client would show. */
function tidy(subject: string): string {
  const isUntidy = subject.includes("  ") || subject.includes("\t");
  return isUntidy ? subject.replace(/[ \t]+/g, " ") : subject;
}

export function writeEnvelope(out: ResponseWriter, envelope: Envelope = {}): void {
  out.text("(").string(envelope.date);
  out.text(" ").string(envelope.subject && tidy(envelope.subject));
  writeAddresses(out, envelope.from);
  writeAddresses(out, envelope.sender ?? envelope.from);
  writeAddresses(out, envelope.replyTo ?? envelope.from);
  writeAddresses(out, envelope.to);
  writeAddresses(out, envelope.cc);
  writeAddresses(out, envelope.bcc);
  out.text(" ").string(envelope.inReplyTo);
  out.text(" ").string(envelope.messageId);
  out.text(")");
}
