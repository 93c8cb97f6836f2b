// ENVELOPE, BODY and, with the extension data, BODYSTRUCTURE (RFC 3501 §7.4.2).

import type { AddressListEntry, HeaderMailbox } from "../../message/address-list.ts";
import { findParameter, joinContinuations, type Parameters } from "../../message/content-fields.ts";
import type { Envelope, MimePart } from "../../message/mime.ts";
import type { ResponseWriter } from "../output.ts";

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

/** The grammar has no multipart without parts, so one that has none is shown with this. */
const EMPTY_PART: MimePart = {
  type: "text",
  subtype: "plain",
  parameters: [],
  encoding: "7bit",
  start: 0,
  bodyStart: 0,
  end: 0,
  lines: 0,
};

function writeStrings(out: ResponseWriter, strings: readonly string[] | undefined): void {
  let before = "(";
  for (const text of strings ?? []) {
    out.text(before).string(text);
    before = " ";
  }
  out.text(strings?.length ? ")" : "NIL");
}

function writeParameters(out: ResponseWriter, parameters: Parameters): void {
  let before = "(";
  for (const [name, value] of joinContinuations(parameters)) {
    out.text(before).string(name).text(" ").string(value);
    before = " ";
  }
  out.text(parameters.length > 0 ? ")" : "NIL");
}

/** RFC 2045 §5.2 */
function withDefaultCharset({ type, parameters }: MimePart): Parameters {
  if (type !== "text" || findParameter(parameters, "charset") !== undefined) return parameters;
  return [...parameters, ["charset", "us-ascii"]];
}

/** With the space before it. */
function writePresentation(out: ResponseWriter, part: MimePart): void {
  const { disposition, languages, location } = part;
  if (disposition) {
    out.text(" (").string(disposition.type).text(" ");
    writeParameters(out, disposition.parameters);
    out.text(") ");
  } else {
    out.text(" NIL ");
  }
  writeStrings(out, languages);
  out.text(" ").string(location);
}

function writeMultipart(out: ResponseWriter, part: MimePart, extended: boolean): void {
  for (const child of part.parts?.length ? part.parts : [EMPTY_PART]) {
    writeStructure(out, child, extended);
  }
  out.text(" ").string(part.subtype);
  if (extended) writeParameters(out.text(" "), part.parameters);
}

function writeSinglePart(out: ResponseWriter, part: MimePart, extended: boolean): void {
  out.string(part.type).text(" ").string(part.subtype);
  writeParameters(out.text(" "), withDefaultCharset(part));
  out.text(" ").string(part.id);
  out.text(" ").string(part.description);
  out.text(" ").string(part.encoding.toUpperCase());
  out.text(" ").number(part.end - part.bodyStart);
  const attached = part.parts?.[0];
  if (attached) {
    writeEnvelope(out.text(" "), attached.envelope);
    writeStructure(out.text(" "), attached, extended);
  }
  if (attached || part.type === "text") out.text(" ").number(part.lines);
  if (extended) out.text(" ").string(part.md5);
}

export function writeStructure(out: ResponseWriter, part: MimePart, extended: boolean): void {
  out.text("(");
  if (part.type === "multipart") writeMultipart(out, part, extended);
  else writeSinglePart(out, part, extended);
  if (extended) writePresentation(out, part);
  out.text(")");
}
