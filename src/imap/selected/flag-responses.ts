import { type Flags, indexKeywords, joinKeywords, splitKeywords } from "../../store/mail/flags.ts";
import type { Output } from "../output.ts";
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
  const permanent = view.readOnly ? "()" : `${all.slice(0, -1)} \\*)`;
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

/** The FETCH response for a change of flags. */
export function sendFlags(
  output: Output,
  view: MailboxView,
  message: MessageFlags,
  withUid: boolean,
): void {
  announceKeywords(output, view, message.keywords);
  const number = view.numbering.numberOf(message.uid);
  const uid = withUid ? `UID ${message.uid} ` : "";
  output.untagged(`${number} FETCH (${uid}${formatFlagsItem(view, message)})`);
}
