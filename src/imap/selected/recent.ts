// A message is \Recent for the first session that is told of it (RFC 3501 §2.3.2). That is decided
// here, in memory, and stored afterwards, so that no SELECT or NOOP waits for a sync. After a crash
// a message may be recent twice, which the RFC allows. Only among several nodes must the store decide.
import { setTimeout as sleep } from "node:timers/promises";
import type { Mailbox, MailboxState } from "../../store/mail/mailbox-reads.ts";
import type { Store } from "../../store/store.ts";

/** For the store's decision. What cannot be told is recent, as the RFC asks. */
const MAX_WAIT_MS = 1000;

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
    if (!this.store.isShared) return first;
    const patience = sleep(MAX_WAIT_MS, first, { ref: false });
    return Math.max(first, await Promise.race([stored, patience]));
  }
}
