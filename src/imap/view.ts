// The selected mailbox as one client knows it, and the responses that tell it of flags.
//
// Invariants:
// - It changes only together with the response that tells the client, in updates.ts.
// - It holds UIDs and no more of any message: flags are read when they are needed.

import { changeableFlags, hasAllRights, hasAnyRight } from "../mailbox/access.ts";
import type { FlagsSet, FlagUpdate, MessageFlags, OpenMailbox } from "../mailbox/mailbox.ts";
import type { KeyName } from "../mailbox/message.ts";
import {
  type Detail,
  indexKeywords,
  joinKeywords,
  type Message,
  splitKeywords,
} from "../mailbox/message.ts";
import {
  countInRanges,
  MessageList,
  type Range,
  rangesInclude,
  type Selection,
} from "../mailbox/message-list.ts";
import type { Output } from "./output.ts";
import { CommandError, no, syntaxError } from "./reply.ts";
import { resolveSet, SAVED_RESULT, type SequenceSet } from "./syntax/sequence-set.ts";
import { ALL_SYSTEM_FLAGS, formatFlags } from "./syntax/values.ts";

/** What ENABLE can switch on. */
export type Extension = "CONDSTORE" | "IMAP4rev2" | "QRESYNC" | "UTF8=ACCEPT";

/** A search whose result the client wants kept up to date (RFC 5267 §4.3). */
export interface LiveResult {
  /** Once messages have left the view, and before the client is told: it still goes by `before`. */
  sendExpunges(before: MessageList): void;
  /** Once the client has been told of new messages and changed flags. */
  sendChanges(): Promise<void>;
}

/** `hasUntoldChange`: someone else had changed its flags, and the client has not been told. */
type FlagsListener = (message: FlagsSet["messages"][number], hasUntoldChange: boolean) => void;

export class MailboxView {
  /** A message's number is its place here. Its `expungeModseq` lags while no expunge may be sent. */
  readonly numbering: MessageList;
  /** What "$" stands for (RFC 5182). */
  savedUids: readonly Range[] = [];
  /** Messages from this UID on have not been announced. */
  uidNext = 1;
  /** The client knows of all changes of flags up to this modseq… */
  flagsModseq: number;
  /** …and of these later ones, which it made itself. */
  ownModseqs: number[] = [];
  /** The highest MODSEQ sent in a FETCH response since the last update. */
  sentModseq = 0;
  /** The keywords of the last FLAGS response, by their lower case. */
  keywords = new Map<string, string>();
  /** The rights that the last PERMANENTFLAGS went by. */
  announcedRights = "";
  readonly recentUids: Range[] = [];
  /** By the tag of the command that began each. */
  readonly liveSearches = new Map<string, LiveResult>();
  /** Whether the mailbox may have changed since it was last asked. */
  stale = true;
  onChange?: () => void;
  readonly close: () => void;

  constructor(
    readonly mailbox: OpenMailbox,
    private readonly examined: boolean,
    /** The connection's. */
    readonly enabled: ReadonlySet<Extension>,
  ) {
    this.flagsModseq = mailbox.state.highestModseq;
    this.numbering = new MessageList(this.flagsModseq);
    this.close = mailbox.watch(() => {
      this.stale = true;
      this.onChange?.();
    });
  }

  /** RFC 4314 §5.2 */
  get readOnly(): boolean {
    return this.examined || !hasAnyRight(this.mailbox.rights, "iestw");
  }

  get recentCount(): number {
    return countInRanges(this.numbering.selectUids(this.recentUids));
  }

  mayChange(needed: string): boolean {
    return !this.examined && hasAllRights(this.mailbox.rights, needed);
  }

  refuseIfExamined(): void {
    if (!this.examined) return;
    throw new CommandError(no("[READ-ONLY] The mailbox was opened with EXAMINE"));
  }

  /** UIDs that do not exist are passed over; numbers that do not are an error (RFC 3501 §9). */
  select(set: SequenceSet, byUid: boolean): Selection {
    const { numbering } = this;
    const { count } = numbering;
    if (set === SAVED_RESULT) return numbering.selectUids(this.savedUids);
    if (byUid) return numbering.selectUids(resolveSet(set, numbering.uidOf(count)));
    const ranges = resolveSet(set, count);
    if (ranges.some(([first, last]) => first < 1 || last > count)) {
      throw syntaxError(`No such message: the mailbox has ${count}`);
    }
    return ranges;
  }

  read(selection: Selection, detail: Detail, keys?: readonly KeyName[]): AsyncGenerator<Message[]> {
    return this.mailbox.read(this.numbering.subset(selection), detail, keys);
  }

  /** The change will not come back as an update: it is for `tell` to tell the client. */
  setFlags(selection: Selection, update: FlagUpdate, tell: FlagsListener): Promise<void> {
    return this.mailbox.setFlags(this.numbering.subset(selection), update, (result) => {
      if (result.modseq) this.ownModseqs.push(result.modseq);
      for (const message of result.messages) {
        const hasUntoldChange =
          message.modseq === result.modseq && !this.knowsChange(message.previousModseq);
        tell(message, hasUntoldChange);
      }
    });
  }

  private knowsChange(modseq: number): boolean {
    return modseq <= this.flagsModseq || this.ownModseqs.includes(modseq);
  }
}

/** RFC 3501 §7.2.6 */
export function sendMailboxFlags(output: Output, view: MailboxView, keywords: string): void {
  view.keywords = indexKeywords(keywords);
  view.announcedRights = view.mailbox.rights;
  const all = formatFlags({ flags: ALL_SYSTEM_FLAGS, keywords: joinKeywords(view.keywords) });
  const flags = view.readOnly ? 0 : changeableFlags(view.announcedRights);
  const changeable = view.mayChange("w") ? [...view.keywords.values(), "\\*"] : [];
  const permanent = formatFlags({ flags, keywords: changeable.join(" ") });
  output.untagged(`FLAGS ${all}`);
  output.untagged(`OK [PERMANENTFLAGS ${permanent}] Flags that can be changed`);
}

/** A client must hear of a keyword before it sees it on a message. */
export function announceKeywords(output: Output, view: MailboxView, keywords: string): void {
  if (keywords === "") return;
  const added = splitKeywords(keywords).filter((word) => !view.keywords.has(word.toLowerCase()));
  if (added.length === 0) return;
  sendMailboxFlags(output, view, [...view.keywords.values(), ...added].join(" "));
}

export function writeFlagsItem(output: Output, message: MessageFlags, view: MailboxView): void {
  output.text("FLAGS ").text(formatFlags(message, rangesInclude(view.recentUids, message.uid)));
}

export function writeModseqItem(output: Output, { modseq }: MessageFlags, view: MailboxView): void {
  view.sentModseq = Math.max(view.sentModseq, modseq);
  output.text("MODSEQ (").number(modseq).text(")");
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
  output.text("* ").number(view.numbering.numberOf(message.uid)).text(" FETCH (");
  if (withUid || alwaysNamesUid(view)) output.text("UID ").number(message.uid).text(" ");
  writeFlagsItem(output, message, view);
  if (view.enabled.has("CONDSTORE")) writeModseqItem(output.text(" "), message, view);
  output.text(")\r\n");
}

/** Even a silent change has a modseq that the client must learn (RFC 7162 §3.1.3). */
export function sendModseq(output: Output, view: MailboxView, message: MessageFlags): void {
  output.text(`* ${view.numbering.numberOf(message.uid)} FETCH (UID ${message.uid} `);
  writeModseqItem(output, message, view);
  output.text(")\r\n");
}
