// The selected mailbox as one client knows it.
//
// Invariants:
// - It changes only together with the response that tells the client, in updates.ts.
// - It holds UIDs and no more of any message: flags are read from the store when they are needed.
import type { StoreEvents } from "../../store/events.ts";
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import { CommandError, no } from "../reply.ts";
import { countInRanges, type Range } from "../syntax/sequence-set.ts";
import { Numbering } from "./numbering.ts";

export class MailboxView {
  readonly mailboxId: number;
  readonly numbering = new Numbering();
  /** Messages from this UID on have not been announced. */
  uidNext = 1;
  /** The client knows of all changes of flags up to this modseq… */
  flagsModseq: number;
  /** …and of these later ones, which it made itself. */
  ownModseqs: number[] = [];
  /** The client knows of all expunges up to this modseq. It lags while none may be sent. */
  expungeModseq: number;
  /** The keywords of the last FLAGS response, by their lower case. */
  keywords = new Map<string, string>();
  readonly recentUids: Range[] = [];
  /** Whether the store may have changed since it was last asked. */
  stale = true;
  onChange?: () => void;
  readonly close: () => void;

  constructor(
    mailbox: Mailbox,
    readonly readOnly: boolean,
    events: StoreEvents,
  ) {
    this.mailboxId = mailbox.id;
    this.flagsModseq = mailbox.highestModseq;
    this.expungeModseq = mailbox.highestModseq;
    this.close = events.subscribe(`mailbox:${mailbox.id}`, () => {
      this.stale = true;
      this.onChange?.();
    });
  }

  get recentCount(): number {
    return countInRanges(this.numbering.selectUids(this.recentUids));
  }

  knowsChange(modseq: number): boolean {
    return modseq <= this.flagsModseq || this.ownModseqs.includes(modseq);
  }

  checkWritable(): void {
    if (this.readOnly)
      throw new CommandError(no("[READ-ONLY] The mailbox was opened with EXAMINE"));
  }
}
