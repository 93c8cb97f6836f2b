// A message is \Recent for the first session that is told of it (RFC 3501 §2.3.2). That is decided
// here, in memory, and stored afterwards, so that no SELECT or NOOP waits for a sync. After a crash
// a message may be recent twice, which the RFC allows. Only among several nodes must the store decide.
import type { Mailbox, MailboxState } from "../../store/mail/mailbox-reads.ts";
import type { Store } from "../../store/store.ts";

export class RecentClaims {
  private readonly firstUnclaimed = new Map<number, number>();

  constructor(private readonly store: Store) {}

  firstRecentUid({ id, firstRecentUid }: MailboxState): number {
    return Math.max(firstRecentUid, this.firstUnclaimed.get(id) ?? 0);
  }

  /** Takes the mailbox's messages out of the reach of other sessions. Returns the first UID won. */
  async claim(mailbox: Mailbox): Promise<number> {
    const { id: mailboxId, uidNext: uid } = mailbox;
    const first = this.firstRecentUid(mailbox);
    if (first >= uid) return first;
    this.firstUnclaimed.set(mailboxId, uid);
    // A store that cannot write is reported by the writes that matter.
    const stored = this.store.write("advanceRecent", { mailboxId, uid }).catch(() => first);
    return this.store.isShared ? Math.max(first, await stored) : first;
  }
}
