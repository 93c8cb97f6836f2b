// Writes the FETCH responses for a batch of messages.
import { errorText } from "../../log/logger.ts";
import { ConnectionError } from "../../net/connection-error.ts";
import { StoreError } from "../../store/errors.ts";
import { FLAG } from "../../store/mail/flags.ts";
import { no, type Reply } from "../reply.ts";
import { changeFlags } from "../selected/change-flags.ts";
import { alwaysNamesUid, announceKeywords } from "../selected/flag-responses.ts";
import type { Message } from "../selected/message.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState } from "../state.ts";
import { toRanges } from "../syntax/sequence-set.ts";
import { type ContentItem, type FetchItem, FLAGS_ITEM, MODSEQ_ITEM, UID_ITEM } from "./items.ts";

/** Returns the messages whose flags it changed. Mail stays readable when the store cannot write. */
async function markSeen(
  state: ImapState,
  view: MailboxView,
  messages: Message[],
): Promise<Set<Message>> {
  const unseen = messages.filter(({ flags }) => !(flags & FLAG.seen));
  const byUid = new Map(unseen.map((message) => [message.uid, message]));
  const marked = new Set<Message>();
  if (unseen.length === 0) return marked;
  const ranges = view.numbering.toUidRanges(toRanges(unseen.map(({ number }) => number)));
  try {
    const change = { mode: "add", flags: FLAG.seen, keywords: "" } as const;
    for (const { uid, modseq, flags, keywords } of await changeFlags(
      { state, view },
      ranges,
      change,
    )) {
      const message = byUid.get(uid);
      if (message) marked.add(Object.assign(message, { modseq, flags, keywords }));
    }
  } catch (error) {
    if (!(error instanceof StoreError)) throw error;
    state.visit.log.error({ error: error.message }, "cannot mark messages as seen");
  }
  return marked;
}

async function findProblem(
  { visit }: ImapState,
  message: Message,
  items: ContentItem[],
): Promise<Reply | undefined> {
  if (items.some((item) => item.canDecode?.(message) === false)) {
    return no("[UNKNOWN-CTE] A part has an unknown transfer encoding");
  }
  try {
    await message.checkReadable();
    return undefined;
  } catch (error) {
    visit.log.error({ uid: message.uid, error: errorText(error) }, "cannot read a message");
    return no("[UNAVAILABLE] Some of the messages cannot be read just now");
  }
}

async function sendContent(
  { output, visit }: ImapState,
  item: ContentItem,
  message: Message,
): Promise<void> {
  try {
    const { size, chunks, hasNul } = await item.open(message);
    if (item.givesSize) return output.text(`${item.label} ${size}`);
    output.text(`${item.label} ${hasNul ? "~" : ""}{${size}}\r\n`);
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

/** Returns the reply for messages that it had to leave out. They do not hold up the others. */
export async function sendMessages(
  state: ImapState,
  view: MailboxView,
  batch: Message[],
  items: FetchItem[],
): Promise<Reply | undefined> {
  const { output } = state;
  const contentItems = items.filter((item) => "open" in item);
  const messages: Message[] = [];
  let failure: Reply | undefined;
  for (const message of batch) {
    const problem = contentItems.length > 0 && (await findProblem(state, message, contentItems));
    if (problem) failure = problem;
    else messages.push(message);
  }
  const marksSeen = view.mayChange("s") && contentItems.some((item) => item.marksSeen);
  const marked = marksSeen ? await markSeen(state, view, messages) : undefined;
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
  return failure;
}
