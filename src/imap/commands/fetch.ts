// RFC 3501 §6.4.5, with CHANGEDSINCE and VANISHED (RFC 7162 §3.1.4, §3.2.6).
import { errorText } from "../../log/logger.ts";
import { ConnectionError } from "../../net/connection-error.ts";
import { StoreError } from "../../store/errors.ts";
import { FLAG } from "../../store/mail/flags.ts";
import {
  type ContentItem,
  type FetchItem,
  FLAGS_ITEM,
  MODSEQ_ITEM,
  readFetchItems,
  UID_ITEM,
} from "../fetch/items.ts";
import { no, ok, type Reply, syntaxError } from "../reply.ts";
import { mostDetail, readBatches } from "../selected/batches.ts";
import { changeFlags } from "../selected/change-flags.ts";
import { alwaysNamesUid, announceKeywords } from "../selected/flag-responses.ts";
import type { Message } from "../selected/message.ts";
import { readChangedBatches, readChangesSince, sendVanishedEarlier } from "../selected/resync.ts";
import type { ImapState, SelectedRequest } from "../state.ts";
import { countInRanges, readSequenceSet, resolveSet, toRanges } from "../syntax/sequence-set.ts";

/** Returns the messages whose flags it changed. Mail stays readable when the store cannot write. */
async function markSeen(request: SelectedRequest, messages: Message[]): Promise<Set<Message>> {
  const unseen = messages.filter(({ flags }) => !(flags & FLAG.seen));
  const byUid = new Map(unseen.map((message) => [message.uid, message]));
  const marked = new Set<Message>();
  if (unseen.length === 0) return marked;
  const ranges = request.view.numbering.toUidRanges(toRanges(unseen.map(({ number }) => number)));
  try {
    const change = { mode: "add", flags: FLAG.seen, keywords: "" } as const;
    for (const { uid, modseq, flags, keywords } of await changeFlags(request, ranges, change)) {
      const message = byUid.get(uid);
      if (message) marked.add(Object.assign(message, { modseq, flags, keywords }));
    }
  } catch (error) {
    if (!(error instanceof StoreError)) throw error;
    request.state.visit.log.error({ error: error.message }, "cannot mark messages as seen");
  }
  return marked;
}

async function isReadable({ visit }: ImapState, message: Message): Promise<boolean> {
  try {
    await message.checkReadable();
    return true;
  } catch (error) {
    visit.log.error({ uid: message.uid, error: errorText(error) }, "cannot read a message");
    return false;
  }
}

async function sendContent(
  { output, visit }: ImapState,
  item: ContentItem,
  message: Message,
): Promise<void> {
  try {
    const { size, chunks } = await item.open(message);
    output.text(`${item.label} {${size}}\r\n`);
    for await (const chunk of chunks) {
      output.bytes(chunk);
      await output.pace();
    }
  } catch (error) {
    if (error instanceof ConnectionError) throw error;
    // In the middle of a response, whatever we said next would be taken for the message.
    visit.log.error({ uid: message.uid, error: errorText(error) }, "cannot read a message");
    throw new ConnectionError("closed", "a response could not be finished");
  }
}

/** Returns how many of the messages could not be read. They do not hold up the others. */
async function sendBatch(
  request: SelectedRequest,
  batch: Message[],
  items: FetchItem[],
): Promise<number> {
  const { state, view } = request;
  const { output } = state;
  const contentItems = items.filter((item) => "open" in item);
  const messages: Message[] = [];
  for (const message of batch) {
    if (contentItems.length === 0 || (await isReadable(state, message))) messages.push(message);
  }
  const marksSeen = view.mayChange("s") && contentItems.some((item) => item.marksSeen);
  const marked = marksSeen ? await markSeen(request, messages) : undefined;
  const itemsWithFlags = items.includes(FLAGS_ITEM) ? [...items] : [FLAGS_ITEM, ...items];
  if (alwaysNamesUid(view) && !items.includes(UID_ITEM)) itemsWithFlags.unshift(UID_ITEM);
  if (state.enabled.has("CONDSTORE") && !items.includes(MODSEQ_ITEM))
    itemsWithFlags.push(MODSEQ_ITEM);

  for (const message of messages) {
    announceKeywords(output, view, message.keywords);
    let before = `* ${message.number} FETCH (`;
    for (const item of marked?.has(message) ? itemsWithFlags : items) {
      output.text(before);
      if ("format" in item) output.text(item.format(message, view));
      else await sendContent(state, item, message);
      before = " ";
    }
    output.text(")\r\n");
    if (output.isFull) await output.pace();
  }
  return batch.length - messages.length;
}

interface Modifiers {
  since?: number;
  withVanished?: boolean;
}

async function readModifiers({ state, reader, byUid }: SelectedRequest): Promise<Modifiers> {
  const modifiers: Modifiers = {};
  if (!reader.nextIs("(")) return modifiers;
  await reader.list(() => {
    const name = reader.word("a FETCH modifier");
    if (name === "CHANGEDSINCE") modifiers.since = reader.space().modseq();
    else if (name === "VANISHED") modifiers.withVanished = true;
    else throw syntaxError("Unknown FETCH modifier");
  });
  const mayAskVanished = byUid && modifiers.since !== undefined && state.enabled.has("QRESYNC");
  if (modifiers.withVanished && !mayAskVanished) {
    throw syntaxError("VANISHED needs UID FETCH, CHANGEDSINCE and ENABLE QRESYNC");
  }
  return modifiers;
}

export async function fetch(request: SelectedRequest): Promise<Reply> {
  const { state, reader, view, byUid } = request;
  const set = readSequenceSet(reader.space());
  const items = await readFetchItems(reader.space());
  const { since, withVanished } = await readModifiers(request);
  reader.end();
  if (since !== undefined && !items.includes(MODSEQ_ITEM)) items.push(MODSEQ_ITEM);
  if (items.includes(MODSEQ_ITEM)) state.enableCondstore();
  if (byUid && !items.includes(UID_ITEM)) items.unshift(UID_ITEM);

  const selection = view.numbering.select(set, byUid);
  const detail = mostDetail(items.map((item) => item.detail));
  let batches = readBatches(state, view, selection, detail);
  if (since !== undefined) {
    const { changed, expunged } = await readChangesSince(state, view, since);
    // Here "*" reaches past the last message, to those that were expunged after it.
    const uids = withVanished ? resolveSet(set, view.uidNext - 1) : undefined;
    if (uids) await sendVanishedEarlier(state, view, expunged, uids);
    batches = readChangedBatches(state, view, { since, changed }, selection, detail);
  }
  let found = 0;
  let unreadable = 0;
  for await (const batch of batches) {
    found += batch.length;
    unreadable += await sendBatch(request, batch, items);
  }
  if (unreadable > 0) return no("[UNAVAILABLE] Some of the messages cannot be read just now");
  // RFC 2180 §4.1.2
  const someGone = !byUid && since === undefined && found < countInRanges(selection);
  return someGone ? no("[EXPUNGEISSUED] Some of the messages no longer exist") : ok();
}
