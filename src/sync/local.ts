// This server's side: the store.

import { formatFlags } from "../imap/syntax/values.ts";
import { Message } from "../mailbox/message.ts";
import { toRanges } from "../mailbox/message-list.ts";
import { FLAG, type Flags, splitKeywords } from "../store/mail/flags.ts";
import { ALL_UIDS, type Detail, type UidRange } from "../store/mail/message-reads.ts";
import type { Store } from "../store/store.ts";
import {
  type Content,
  type FlagEdit,
  type Folder,
  type Listing,
  Refusal,
  type Side,
  slices,
} from "./replica.ts";

const UIDS_PER_CALL = 2000;

export function toStoredFlags(names: string): Flags {
  let flags = 0;
  const keywords: string[] = [];
  for (const name of splitKeywords(names)) {
    if (name.startsWith("\\")) flags |= FLAG[name.slice(1).toLowerCase() as keyof typeof FLAG];
    else keywords.push(name);
  }
  return { flags, keywords: keywords.join(" ") };
}

export class LocalSide implements Side {
  private readonly ids = new WeakMap<Folder, number>();

  constructor(
    private readonly store: Store,
    private readonly accountId: number,
  ) {}

  idOf(folder: Folder): number {
    const id = this.ids.get(folder);
    if (id === undefined) throw new TypeError("not a folder of this side");
    return id;
  }

  async listFolders(): Promise<Map<string, Folder>> {
    const folders = new Map<string, Folder>();
    for (const mailbox of await this.store.read("listMailboxStates", this.accountId)) {
      const { id, name, uidValidity, uidNext, highestModseq } = mailbox;
      const folder = { name, uidValidity, uidNext, modseq: String(highestModseq) };
      this.ids.set(folder, id);
      folders.set(name, folder);
    }
    return folders;
  }

  async createFolder(name: string): Promise<void> {
    await this.store.write("createMailbox", { accountId: this.accountId, name });
  }

  renameFolder({ name }: Folder, newName: string): Promise<void> {
    return this.store.write("renameMailbox", { accountId: this.accountId, name, newName });
  }

  deleteIfEmpty(folder: Folder): Promise<boolean> {
    return this.store.write("deleteEmptyMailbox", this.idOf(folder));
  }

  listSubscriptions(): Promise<string[]> {
    return this.store.read("listSubscriptions", this.accountId);
  }

  setSubscribed(name: string, subscribed: boolean): Promise<void> {
    return this.store.write("setSubscribed", { accountId: this.accountId, name, subscribed });
  }

  async listMessages(folder: Folder): Promise<Listing> {
    const listing: Listing = new Map();
    const mailboxId = this.idOf(folder);
    for (let range: UidRange | undefined = ALL_UIDS; range; ) {
      const page = await this.store.read("readUids", { mailboxId, range: range as UidRange });
      for (const uids of slices([...page.uids], UIDS_PER_CALL)) {
        await this.addEntries(listing, folder, [[uids[0] ?? 0, uids.at(-1) ?? 0]]);
      }
      range = page.rest as UidRange | undefined;
    }
    const now = await this.store.read("findMailbox", { accountId: this.accountId, ...folder });
    if (now?.id !== mailboxId) throw new Refusal("it was renamed or deleted meanwhile");
    return listing;
  }

  async describe(folder: Folder, uids: readonly number[]): Promise<Listing> {
    const listing: Listing = new Map();
    for (const some of slices(uids, UIDS_PER_CALL)) {
      await this.addEntries(listing, folder, toRanges(some));
    }
    return listing;
  }

  async read<Result>(
    folder: Folder,
    uids: readonly number[],
    use: (content: Content, uid: number) => Promise<Result>,
  ): Promise<Map<number, Result>> {
    const results = new Map<number, Result>();
    for await (const message of this.messages(folder, toRanges(uids), "content")) {
      // One damaged file must not keep the others from being saved.
      if (await message.checkReadable().catch(() => true)) continue;
      const content = { size: message.size, chunks: message.stream(message.whole) };
      results.set(message.uid, await use(content, message.uid));
    }
    return results;
  }

  async keepable(_: Folder, flags: string): Promise<string> {
    return flags;
  }

  async changeFlags(folder: Folder, uids: readonly number[], edit: FlagEdit): Promise<void> {
    const change = { mode: edit.mode, ...toStoredFlags(edit.flags) };
    const ranges = toRanges(uids);
    await this.store.write("storeFlags", { mailboxId: this.idOf(folder), ranges, change });
  }

  expunge(folder: Folder, uids: readonly number[]): Promise<void> {
    const messages = { mailboxId: this.idOf(folder), ranges: toRanges(uids) };
    return this.store.write("removeMessages", messages);
  }

  private async addEntries(listing: Listing, folder: Folder, ranges: UidRange[]): Promise<void> {
    for await (const message of this.messages(folder, ranges, "flags")) {
      const { uid, size, receivedAt } = message;
      const flags = formatFlags(message).slice(1, -1);
      listing.set(uid, { uid, flags, size, date: Math.floor(receivedAt / 1000) });
    }
  }

  private async *messages(
    folder: Folder,
    wanted: UidRange[],
    detail: Detail,
  ): AsyncGenerator<Message> {
    const query = { mailboxId: this.idOf(folder), detail, expungedAfter: Number.MAX_SAFE_INTEGER };
    for (let ranges = wanted; ranges.length > 0; ) {
      const { rows, rest } = await this.store.read("readMessages", { ...query, ranges });
      for (const row of rows) yield new Message(0, row, this.store.bodies);
      ranges = rest;
    }
  }
}
