// INBOX as it was at login. It takes no lock: what others expunge meanwhile stays readable, and what
// arrives shows in the next session.
import { StoreError } from "../store/errors.ts";
import type { Mailbox } from "../store/mail/mailbox-reads.ts";
import type { UidRange } from "../store/mail/message-reads.ts";
import type { Store } from "../store/store.ts";
import { CommandError } from "./reply.ts";

export interface Entry {
  readonly number: number;
  readonly uid: number;
  readonly size: number;
  readonly emailId: number;
  readonly oldUidl: string | null;
  deleted: boolean;
  retrieved: boolean;
}

function hex(number: number): string {
  return number.toString(16).padStart(8, "0");
}

export class Maildrop {
  private readonly entries: Entry[] = [];

  private constructor(
    private readonly store: Store,
    private readonly inbox: Mailbox,
  ) {}

  static async open(store: Store, account: string): Promise<Maildrop> {
    const accountId =
      (await store.read("findAccountId", account)) ?? (await store.write("ensureAccount", account));
    const inbox = await store.read("findMailbox", { accountId, name: "INBOX" });
    if (!inbox) throw new StoreError("unavailable", `${account} has no INBOX`);
    const maildrop = new Maildrop(store, inbox);
    await maildrop.load();
    return maildrop;
  }

  /** Those that are not marked as deleted. */
  get present(): Entry[] {
    return this.entries.filter(({ deleted }) => !deleted);
  }

  /** The message with the number that a client gave. */
  find(argument: string | undefined): Entry {
    if (!/^\d+$/.test(argument ?? "")) throw new CommandError("Expected a message number");
    const entry = this.entries[Number(argument) - 1];
    if (!entry) throw new CommandError("No such message");
    if (entry.deleted) throw new CommandError("The message is deleted");
    return entry;
  }

  /** Dovecot's default form, so a mailbox that is moved here with its UIDs is not fetched again. */
  uidlOf({ oldUidl, uid }: Entry): string {
    return oldUidl ?? hex(uid) + hex(this.inbox.uidValidity);
  }

  reset(): void {
    for (const entry of this.entries) {
      entry.deleted = false;
      entry.retrieved = false;
    }
  }

  /** Expunges what is marked as deleted, and marks what was retrieved as seen. */
  async update(): Promise<void> {
    const deleted = this.rangesOf((entry) => entry.deleted);
    const retrieved = this.rangesOf((entry) => entry.retrieved && !entry.deleted);
    if (deleted.length === 0 && retrieved.length === 0) return;
    await this.store.write("updateMaildrop", { mailboxId: this.inbox.id, deleted, retrieved });
  }

  private async load(): Promise<void> {
    const { id: mailboxId, uidNext } = this.inbox;
    for (;;) {
      const afterUid = this.entries.at(-1)?.uid ?? 0;
      const rows = await this.store.read("listMaildrop", { mailboxId, afterUid, uidNext });
      if (rows.length === 0) return;
      for (const [uid, size, emailId, oldUidl] of rows) {
        const number = this.entries.length + 1;
        const marks = { deleted: false, retrieved: false };
        this.entries.push({ number, uid, size, emailId, oldUidl, ...marks });
      }
    }
  }

  /** No message can come to lie between two neighbours, since UIDs only grow. */
  private rangesOf(isWanted: (entry: Entry) => boolean): UidRange[] {
    const ranges: UidRange[] = [];
    let open: UidRange | undefined;
    for (const entry of this.entries) {
      if (!isWanted(entry)) {
        open = undefined;
      } else if (open) {
        open[1] = entry.uid;
      } else {
        open = [entry.uid, entry.uid];
        ranges.push(open);
      }
    }
    return ranges;
  }
}
