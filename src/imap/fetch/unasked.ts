// FETCH items that a client wants of each new message (RFC 5465 §5.2, §7).
import { mostDetail, readBatches } from "../selected/batches.ts";
import type { Selection } from "../selected/numbering.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { type FetchItem, readFetchItems } from "./items.ts";
import { sendMessages } from "./send.ts";

/** A list of them, if one is next. Nobody has read a message that was only announced. */
export async function readUnaskedItems(reader: CommandReader): Promise<FetchItem[]> {
  const items = reader.nextIs("(") ? await readFetchItems(reader) : [];
  return items.map((item) => ("open" in item ? { ...item, marksSeen: false } : item));
}

export async function sendUnaskedItems(
  state: ImapState,
  view: MailboxView,
  selection: Selection,
  items: FetchItem[] = [],
): Promise<void> {
  if (items.length === 0) return;
  const detail = mostDetail(items.map((item) => item.detail));
  for await (const batch of readBatches(state, view, selection, detail)) {
    await sendMessages(state, view, batch, items);
  }
}
