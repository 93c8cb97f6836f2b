// A message is \Recent for the first session that is told of it (RFC 3501 §2.3.2). That is decided
// here, in memory, and stored afterwards, so that no SELECT or NOOP waits for a sync. After a crash
// a message may be recent twice, which the RFC allows.
import type { Mailbox, MailboxState } from "../../store/mail/mailbox-reads.ts";
import type { Store } from "../../store/store.ts";

export class RecentClaims {
  private readonly firstUnclaimed = new Map<number, number>();

  constructor(private readonly store: Store) {}

  firstRecentUid({ id, firstRecentUid }: MailboxState): number {
    return Math.max(firstRecentUid, this.firstUnclaimed.get(id) ?? 0);
  }

  /** Takes all of the mailbox's messages out of the reach of other sessions. */
  claim(mailbox: Mailbox): void {
    const { id: mailboxId, uidNext: uid } = mailbox;
    if (this.firstRecentUid(mailbox) >= uid) return;
    this.firstUnclaimed.set(mailboxId, uid);
    // A store that cannot write is reported by the writes that matter.
    this.store.write("advanceRecent", { mailboxId, uid }).catch(() => {});
  }
}
