// An account's mail across its mailboxes, by the ids of RFC 8474, with one state for all of it.
//
// An email is here while it has a copy without \Deleted in a mailbox that the user may read. Each
// call looks at the rights anew. To read or change an email, use the mailbox and UID of a copy.

import { MailboxRefusal } from "./access.ts";
import { type MailAccount, mailboxObjectId } from "./account.ts";
import type { OpenMailbox } from "./mailbox.ts";
import { emailObjectId, FLAG, type KeyName } from "./message.ts";
import { toRanges } from "./message-list.ts";
import { type Criterion, searchMessages } from "./search/search.ts";
import { Sorter, type SortOrder } from "./sort.ts";

export type ObjectType = "mailbox" | "email" | "thread";

export interface EmailIds {
  readonly emailId: string;
  readonly threadId: string;
}

export interface EmailCopy extends EmailIds {
  readonly mailbox: OpenMailbox;
  readonly uid: number;
}

export interface EmailQuery {
  /** An email matches if one of its copies does. */
  readonly criterion: Criterion;
  readonly order: SortOrder;
  /** If absent, all are searched. */
  readonly mailboxIds?: readonly number[];
}

export interface ObjectChanges {
  readonly created: string[];
  readonly updated: string[];
  readonly destroyed: string[];
  /** The state that these lead to. */
  readonly state: number;
  readonly hasMore: boolean;
}

const IS_VISIBLE: Criterion = { kind: "not", of: { kind: "flag", flag: FLAG.deleted } };

export class AccountEmails {
  /** `ownerId` is the `accountId` of mailboxes that `account.listMailboxes` gives. */
  constructor(
    private readonly account: MailAccount,
    private readonly ownerId = account.id,
  ) {}

  /** It grows with each change, and is the same on every node. */
  async readState(): Promise<number> {
    if (this.ownerId !== this.account.id) await this.listReadable();
    return (await this.account.user.store.read("readAccountState", this.ownerId)) ?? 0;
  }

  /** At most `limit` ids. Undefined if the state is too old, or was never given out. */
  async changesSince(
    type: ObjectType,
    since: number,
    limit: number,
  ): Promise<ObjectChanges | undefined> {
    const mailboxIds =
      this.ownerId === this.account.id ? undefined : [...(await this.listReadable()).keys()];
    const query = { accountId: this.ownerId, type, since, limit, mailboxIds };
    const changes = await this.account.user.store.read("readAccountChanges", query);
    if (!changes) return undefined;
    const format = (ids: number[]): string[] => ids.map((id) => this.formatId(type, id));
    const { created, updated, destroyed } = changes;
    return {
      ...changes,
      created: format(created),
      updated: format(updated),
      destroyed: format(destroyed),
    };
  }

  /** The copies of these emails, or of the emails of these threads, oldest first. Unknown ids give none. */
  async findCopies(by: "email" | "thread", objectIds: readonly string[]): Promise<EmailCopy[]> {
    const mailboxes = await this.listReadable();
    const ids = [...new Set(objectIds)].flatMap((text) => this.parseId(by, text) ?? []);
    const rows = await this.account.user.store.read("findCopies", {
      accountId: this.ownerId,
      by,
      ids,
    });
    rows.sort((one, other) => one[4] - other[4] || one[0] - other[0] || one[2] - other[2]);
    return rows.flatMap(([email, thread, mailboxId, uid]) => {
      const mailbox = mailboxes.get(mailboxId);
      if (!mailbox) return [];
      return {
        emailId: this.formatId("email", email),
        threadId: this.formatId("thread", thread),
        mailbox,
        uid,
      };
    });
  }

  /** Each email that matches, once. */
  async query({ criterion, order, mailboxIds }: EmailQuery): Promise<EmailIds[]> {
    const sorter = new Sorter<EmailIds>(order);
    const keys: KeyName[] = [...sorter.storedKeys, "threadId"];
    const found = new Set<number>();
    for (const mailbox of (await this.listReadable()).values()) {
      if (mailboxIds && !mailboxIds.includes(mailbox.id)) continue;
      const all = await mailbox.list();
      const matches = await searchMessages(mailbox, all, {
        kind: "and",
        of: [IS_VISIBLE, criterion],
      });
      for await (const batch of mailbox.read(
        all.list.subset(toRanges(matches)),
        "identity",
        keys,
      )) {
        for (const message of batch) {
          if (found.has(message.emailId)) continue;
          found.add(message.emailId);
          sorter.add(
            { emailId: message.objectId, threadId: message.key("threadId") ?? "" },
            message,
          );
        }
      }
    }
    return sorter.sort(this.account.user.pacer);
  }

  /** By their ids. An account of which the user may read nothing is one that does not exist. */
  private async listReadable(): Promise<Map<number, OpenMailbox>> {
    const readable = (await this.account.listMailboxes()).filter(
      ({ accountId, rights }) => accountId === this.ownerId && rights.includes("r"),
    );
    if (readable.length === 0) throw new MailboxRefusal("nonexistent", "No such account");
    return new Map(readable.map((listed) => [listed.id, this.account.openListed(listed)]));
  }

  /** A thread's is spelt as the store's key "threadId" is. */
  private formatId(type: ObjectType, id: number): string {
    if (type === "mailbox") return mailboxObjectId(id);
    return type === "email" ? emailObjectId(id) : `T${this.ownerId}-${id}`;
  }

  private parseId(type: ObjectType, text: string): number | undefined {
    const id = Number(/\d{1,15}$/.exec(text.slice(-16))?.[0] ?? 0);
    return this.formatId(type, id) === text ? id : undefined;
  }
}
