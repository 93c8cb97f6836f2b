// Hearing of changes. A listener learns only that something may have changed, and asks what.

import { setImmediate } from "node:timers/promises";
import type { Topic } from "../store/events.ts";
import type { Store } from "../store/store.ts";
import type { ListedMailbox, MailAccount } from "./account.ts";

const SESSIONS_PER_ROUND = 16;

/** Watches all that one user can see: the list of mailboxes, their rights, and their messages. */
export class AccountWatcher {
  private readonly subscriptions = new Map<Topic, () => void>();

  constructor(
    private readonly account: MailAccount,
    private readonly listener: () => void,
  ) {}

  /**
   * Call it with each new result of `listMailboxes`. True if it watches more than before: then a
   * change since that list was read may have been missed.
   */
  follow(
    mailboxes: Iterable<ListedMailbox>,
    watchesMessages: (mailbox: ListedMailbox) => boolean = () => true,
  ): boolean {
    const topics = new Set<Topic>(["grants", `account:${this.account.id}`]);
    for (const mailbox of mailboxes) {
      topics.add(`account:${mailbox.accountId}`);
      if (watchesMessages(mailbox)) topics.add(`mailbox:${mailbox.id}`);
    }
    for (const [topic, unsubscribe] of this.subscriptions) {
      if (topics.delete(topic)) continue;
      unsubscribe();
      this.subscriptions.delete(topic);
    }
    const { events } = this.account.user.store;
    for (const topic of topics)
      this.subscriptions.set(topic, events.subscribe(topic, this.listener));
    return topics.size > 0;
  }

  close(): void {
    for (const unsubscribe of this.subscriptions.values()) unsubscribe();
    this.subscriptions.clear();
  }
}

/**
 * One delivery, or one write by another process, can concern thousands of idle sessions. Woken all at
 * once, they would fill the event loop and the store's reader, and everyone else would wait.
 */
export class WakeQueue {
  private readonly waiting = new Set<() => void>();
  private isWaking = false;

  constructor(private readonly store: Store) {}

  /** Calls `wake` soon, and once however often it is added until then. */
  add(wake: () => void): void {
    this.waiting.add(wake);
    if (!this.isWaking) void this.wakeAll();
  }

  private async wakeAll(): Promise<void> {
    this.isWaking = true;
    // The sessions that one commit concerns are all added before this goes on.
    await Promise.resolve();
    let count = 0;
    for (const wake of this.waiting) {
      this.waiting.delete(wake);
      wake();
      if (++count % SESSIONS_PER_ROUND === 0) await this.letOthersPass();
    }
    this.isWaking = false;
  }

  private async letOthersPass(): Promise<void> {
    // Reads are answered in order, so this lets the store catch up. Its answer is of no use.
    await this.store.read("readMailbox", 0).catch(() => {});
    // The store's answers can follow each other without the sockets being looked at.
    await setImmediate();
  }
}
