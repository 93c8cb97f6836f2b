// Reading a user's mail out of the store, for the writers of each format.

import type { Directory } from "../mail-files/directory.ts";
import type { Report } from "../mail-files/report.ts";
import { StoreError } from "../store/errors.ts";
import type { Flags } from "../store/mail/flags.ts";
import type { Mailbox } from "../store/mail/mailbox-reads.ts";
import type { MessageRow, UidRange } from "../store/mail/message-reads.ts";
import type { Store } from "../store/store.ts";

export interface ExportContext {
  readonly store: Store;
  readonly account: string;
  readonly report: Report;
}

export interface Exporter {
  /** Returns how many messages it wrote. */
  writeFolder(context: ExportContext, top: Directory, mailbox: Mailbox): Promise<number>;
  finish(context: ExportContext, top: Directory, subscriptions: string[]): Promise<void>;
}

export interface StoredMessage extends Flags {
  readonly uid: number;
  readonly uidl?: string;
  readonly receivedAt: number;
  /** Byte strings, with the line ends of a Unix file. */
  readonly text: AsyncIterable<string>;
}

const BATCH_SIZE = 100;

export async function listFolders({
  store,
  account,
}: ExportContext): Promise<{ mailboxes: Mailbox[]; subscriptions: string[] }> {
  const accountId = await store.write("ensureAccount", account);
  const mailboxes: Mailbox[] = [];
  for (const { name } of await store.read("listMailboxes", accountId)) {
    const mailbox = await store.read("findMailbox", { accountId, name });
    if (mailbox) mailboxes.push(mailbox);
  }
  mailboxes.sort((one, other) => (one.name < other.name ? -1 : 1));
  return { mailboxes, subscriptions: await store.read("listSubscriptions", accountId) };
}

/** CR CR LF stays, because a reader that finds CR LF adds nothing. */
export async function* withUnixLineEnds(chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let held = "";
  for await (const chunk of chunks) {
    const text = held + chunk.toString("latin1");
    held = /\r*$/.exec(text.slice(-2))?.[0] ?? "";
    yield text.slice(0, text.length - held.length).replace(/(?<!\r)\r\n/g, "\n");
  }
  yield held;
}

async function* contentOf(store: Store, row: MessageRow): AsyncGenerator<Buffer> {
  const [, , , , size, , , , trace = "", , file = null, data = null] = row;
  yield Buffer.from(trace, "latin1");
  yield* store.bodies.stream({ size: size - trace.length, file, data });
}

async function* readMailbox(store: Store, mailbox: Mailbox): AsyncGenerator<StoredMessage> {
  const { id: mailboxId, uidNext } = mailbox;
  for (let afterUid = 0; afterUid < uidNext - 1; ) {
    const page = await store.read("listMaildrop", { mailboxId, afterUid, uidNext });
    const uidls = new Map(page.map(([uid, , , uidl]) => [uid, uidl ?? undefined]));
    // The page only says where to end each batch. An empty one leaves the rest of the UIDs.
    const uids = [...uidls.keys()];
    const ends = uids.filter((_, index) => (uids.length - 1 - index) % BATCH_SIZE === 0);
    for (const lastUid of ends.length > 0 ? ends : [uidNext - 1]) {
      for (let ranges: UidRange[] = [[afterUid + 1, lastUid]]; ranges.length > 0; ) {
        // What was expunged after the export began is still written: it may have been moved.
        const query = { mailboxId, ranges, expungedAfter: mailbox.highestModseq };
        const { rows, rest } = await store.read("readMessages", { ...query, detail: "content" });
        for (const row of rows) {
          const [uid, , flags, keywords, , receivedAt] = row;
          const text = withUnixLineEnds(contentOf(store, row));
          yield { uid, uidl: uidls.get(uid), flags, keywords, receivedAt, text };
        }
        ranges = rest;
      }
      afterUid = lastUid;
    }
  }
}

/** A message that the store cannot read is reported, and the rest go on. Returns their number. */
export async function writeEach(
  { store, report }: ExportContext,
  mailbox: Mailbox,
  write: (message: StoredMessage) => Promise<void>,
): Promise<number> {
  const total = await store.read("countMessages", { mailboxId: mailbox.id, firstRecentUid: 0 });
  let written = 0;
  for await (const message of readMailbox(store, mailbox)) {
    try {
      await write(message);
      report.progress(mailbox.name, ++written, total.messages);
    } catch (error) {
      if (!(error instanceof StoreError)) throw error;
      report.problem(`${mailbox.name}, UID ${message.uid}: ${error.message}`);
    }
  }
  return written;
}
