import { type Flags, indexKeywords, joinKeywords, splitKeywords } from "../../store/mail/flags.ts";
import type { Output } from "../output.ts";
import { changeableFlags } from "../rights.ts";
import { ALL_SYSTEM_FLAGS, formatFlags } from "../syntax/flags.ts";
import { rangesInclude } from "../syntax/sequence-set.ts";
import type { MailboxView } from "./view.ts";

export interface MessageFlags extends Flags {
  readonly uid: number;
  readonly modseq: number;
}

/** RFC 3501 §7.2.6 */
export function sendMailboxFlags(output: Output, view: MailboxView, keywords: string): void {
  view.keywords = indexKeywords(keywords);
  const all = formatFlags({ flags: ALL_SYSTEM_FLAGS, keywords: joinKeywords(view.keywords) });
  const flags = view.readOnly ? 0 : changeableFlags(view.rights);
  const changeable = view.mayChange("w") ? [...view.keywords.values(), "\\*"] : [];
  const permanent = formatFlags({ flags, keywords: changeable.join(" ") });
  output.untagged(`FLAGS ${all}`);
  output.untagged(`OK [PERMANENTFLAGS ${permanent}] Flags that can be changed`);
}

/** A client must hear of a keyword before it sees it on a message. */
export function announceKeywords(output: Output, view: MailboxView, keywords: string): void {
  if (keywords === "") return;
  const added = splitKeywords(keywords).filter((word) => !view.keywords.has(word.toLowerCase()));
  if (added.length > 0)
    sendMailboxFlags(output, view, [...view.keywords.values(), ...added].join(" "));
}

export function formatFlagsItem(view: MailboxView, message: MessageFlags): string {
  const recent = rangesInclude(view.recentUids, message.uid) ? "\\Recent" : "";
  return `FLAGS ${formatFlags(message, recent)}`;
}

export function formatModseqItem(view: MailboxView, modseq: number): string {
  view.sentModseq = Math.max(view.sentModseq, modseq);
  return `MODSEQ (${modseq})`;
}

/** Whether each change of flags must name its UID (RFC 7162 §3.1, RFC 9051 §7.5.2). */
export function alwaysNamesUid({ enabled }: MailboxView): boolean {
  return enabled.has("CONDSTORE") || enabled.has("IMAP4rev2");
}

/** The FETCH response for a change of flags. */
export function sendFlags(
  output: Output,
  view: MailboxView,
  message: MessageFlags,
  withUid: boolean,
): void {
  announceKeywords(output, view, message.keywords);
  const number = view.numbering.numberOf(message.uid);
  const uid = withUid || alwaysNamesUid(view) ? `UID ${message.uid} ` : "";
  const modseq = view.enabled.has("CONDSTORE") ? ` ${formatModseqItem(view, message.modseq)}` : "";
  output.untagged(`${number} FETCH (${uid}${formatFlagsItem(view, message)}${modseq})`);
}
