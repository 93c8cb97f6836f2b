// The selected mailbox as one client knows it.
//
// Invariants:
// - It changes only together with the response that tells the client, in updates.ts.
// - It holds UIDs and no more of any message: flags are read from the store when they are needed.
import type { UsableMailbox } from "../../store/mail/rights.ts";
import { CommandError, no } from "../reply.ts";
import { hasAllRights, hasAnyRight, notAllowed } from "../rights.ts";
import type { LiveSearch } from "../search/live.ts";
import type { Extension, ImapState } from "../state.ts";
import { countInRanges, type Range } from "../syntax/sequence-set.ts";
import { Numbering } from "./numbering.ts";

export class MailboxView {
  readonly mailboxId: number;
  /** Whether it is someone else's, so that `rights` can change at any time. */
  readonly isShared: boolean;
  rights: string;
  /** The connection's. */
  readonly enabled: ReadonlySet<Extension>;
  readonly numbering = new Numbering();
  /** Messages from this UID on have not been announced. */
  uidNext = 1;
  /** The client knows of all changes of flags up to this modseq… */
  flagsModseq: number;
  /** …and of these later ones, which it made itself. */
  ownModseqs: number[] = [];
  /** The client knows of all expunges up to this modseq. It lags while none may be sent. */
  expungeModseq: number;
  /** The highest MODSEQ sent in a FETCH response since the last update. */
  sentModseq = 0;
  /** The keywords of the last FLAGS response, by their lower case. */
  keywords = new Map<string, string>();
  readonly recentUids: Range[] = [];
  /** By the tag of the command that began each. */
  readonly liveSearches = new Map<string, LiveSearch>();
  /** Whether the store may have changed since it was last asked. */
  stale = true;
  onChange?: () => void;
  readonly close: () => void;

  constructor(
    mailbox: UsableMailbox,
    private readonly examined: boolean,
    { store, user, enabled }: ImapState,
  ) {
    this.isShared = mailbox.accountId !== user?.accountId;
    this.rights = mailbox.rights;
    this.enabled = enabled;
    this.mailboxId = mailbox.id;
    this.flagsModseq = mailbox.highestModseq;
    this.expungeModseq = mailbox.highestModseq;
    this.close = store.events.subscribe(`mailbox:${mailbox.id}`, () => {
      this.stale = true;
      this.onChange?.();
    });
  }

  /** RFC 4314 §5.2 */
  get readOnly(): boolean {
    return this.examined || !hasAnyRight(this.rights, "iestw");
  }

  get recentCount(): number {
    return countInRanges(this.numbering.selectUids(this.recentUids));
  }

  knowsChange(modseq: number): boolean {
    return modseq <= this.flagsModseq || this.ownModseqs.includes(modseq);
  }

  mayChange(needed: string): boolean {
    return !this.examined && hasAllRights(this.rights, needed);
  }

  /** `needed` are the rights that the change takes. */
  checkWritable(needed: string): void {
    if (this.examined) {
      throw new CommandError(no("[READ-ONLY] The mailbox was opened with EXAMINE"));
    }
    if (!this.mayChange(needed)) throw notAllowed();
  }
}
