import type { Detail, MessageBatch, UidRange } from "../../store/mail/message-reads.ts";
import type { ImapState } from "../state.ts";
import { Message } from "./message.ts";
import type { Selection } from "./numbering.ts";
import type { MailboxView } from "./view.ts";

const READ_BATCH_SIZE: Record<Detail, number> = {
  flags: 2000,
  identity: 2000,
  structure: 500,
  content: 200,
};
export const WRITE_BATCH_SIZE = 5000;

export function mostDetail(details: readonly Detail[]): Detail {
  if (details.includes("content")) return "content";
  if (details.includes("structure")) return "structure";
  return details.includes("identity") ? "identity" : "flags";
}

/**
 * The selected messages, in order. Those that another session has expunged are among them until
 * they are purged (RFC 2180 §4.1.1). The store reads each batch while the one before is in use.
 */
export async function* readBatches(
  { store, output }: ImapState,
  { mailboxId, numbering, expungeModseq }: MailboxView,
  selection: Selection,
  detail: Detail,
): AsyncGenerator<Message[]> {
  const batches = numbering.batches(selection, READ_BATCH_SIZE[detail]);
  const startReading = (rest: UidRange[]): Promise<MessageBatch> | undefined => {
    const ranges = rest.length > 0 ? rest : batches.next().value;
    if (!ranges) return undefined;
    const query = { mailboxId, ranges, detail, expungedAfter: expungeModseq };
    const reading = store.read("readMessages", query);
    // Nobody awaits it if the caller stops early.
    reading.catch(() => {});
    return reading;
  };

  for (let reading = startReading([]); reading; ) {
    const { rows, rest }: MessageBatch = await reading;
    reading = startReading(rest);
    const messages = rows.map((row) => new Message(numbering.numberOf(row[0]), row, store.bodies));
    yield messages.filter((message) => message.number > 0);
    await output.pace();
  }
}
