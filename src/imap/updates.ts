// Brings a client's view up to date with the mailbox (RFC 3501 §5.2): after a command, from a modseq
// that the client names (RFC 7162), and while it waits in IDLE or after NOTIFY. Its own APPEND, COPY,
// MOVE and EXPUNGE reach it this way too.

import { MailboxRefusal } from "../mailbox/access.ts";
import type { MailboxChanges, MailboxState } from "../mailbox/mailbox.ts";
import type { KeyName } from "../mailbox/message.ts";
import { type Detail, joinKeywords, type Message } from "../mailbox/message.ts";
import {
  appendRange,
  intersectRanges,
  type Range,
  rangesInclude,
  type Selection,
  toRanges,
} from "../mailbox/message-list.ts";
import { ConnectionError } from "../net/connection.ts";
import { StoreError } from "../store/errors.ts";
import { MAX_IDLE_COMMAND_MS } from "./limits.ts";
import type { Output } from "./output.ts";
import { Farewell } from "./reply.ts";
import type { ImapState, Watched } from "./state.ts";
import { formatRanges } from "./syntax/sequence-set.ts";
import { announceKeywords, type MailboxView, sendFlags, sendMailboxFlags } from "./view.ts";

/** The same for a mailbox that was deleted and for one that may no longer be read. */
const GONE = "The selected mailbox is gone";

/** Keeps a line below 8,192 bytes, which is all that some clients take. */
const MAX_RANGES_PER_LINE = 350;

/** Keeps the path through home routers open, and finds out when a client has vanished. */
const KEEPALIVE_MS = 120_000;
/** After a failed look at the store. */
const RETRY_MS = 1000;

/** Empty if the mailbox is gone, which the next update tells. */
export async function readChangesSince(
  { mailbox, uidNext }: MailboxView,
  modseq: number,
): Promise<Pick<MailboxChanges, "changed" | "expunged">> {
  const changes = await mailbox.changesSince(modseq, { uidNext });
  return changes ?? { changed: new Uint32Array(0), expunged: new Uint32Array(0) };
}

/** Those of `selection` whose modseq is above `since`. Without `changed`, all are looked at. */
export async function* readChangedBatches(
  view: MailboxView,
  { since, changed }: { since: number; changed?: Uint32Array },
  selection: Selection,
  detail: Detail,
  keys?: readonly KeyName[],
): AsyncGenerator<Message[]> {
  const candidates = changed
    ? intersectRanges(selection, view.numbering.selectUids(toRanges(changed)))
    : selection;
  for await (const messages of view.read(candidates, detail, keys)) {
    yield messages.filter(({ modseq }) => modseq > since);
  }
}

async function sendVanished(
  { output }: ImapState,
  words: "VANISHED" | "VANISHED (EARLIER)",
  uids: readonly Range[],
): Promise<void> {
  for (let at = 0; at < uids.length; at += MAX_RANGES_PER_LINE) {
    output.untagged(`${words} ${formatRanges(uids.slice(at, at + MAX_RANGES_PER_LINE))}`);
    await output.pace();
  }
}

/**
 * If the store cannot list the expunges, every UID that is not in the mailbox is named instead
 * (RFC 7162 §3.2.6). A message that still has its number is left to a later VANISHED.
 */
export function sendVanishedEarlier(
  state: ImapState,
  { numbering, uidNext }: MailboxView,
  expunged: Uint32Array | undefined,
  knownUids: readonly Range[],
): Promise<void> {
  const gone = expunged
    ? toRanges(expunged.filter((uid) => numbering.numberOf(uid) === 0))
    : numbering.gapsBelow(uidNext);
  return sendVanished(state, "VANISHED (EARLIER)", intersectRanges(gone, knownUids));
}

/** Adds the new messages to the view. The caller sends the counts. */
export async function takeNewMessages(
  state: ImapState,
  view: MailboxView,
  current: MailboxState,
): Promise<void> {
  const lastUid = current.uidNext - 1;
  await view.mailbox.extendList(view.numbering, [view.uidNext, lastUid]);

  // IMAP4rev2 has no \Recent, so it is left for a session that can see it.
  if (!state.enabled.has("IMAP4rev2")) {
    const { recentClaims } = state;
    const unclaimed = view.readOnly
      ? recentClaims.firstRecentUid(current)
      : await recentClaims.claim(view.mailbox, current);
    const firstRecent = Math.max(view.uidNext, unclaimed);
    if (firstRecent <= lastUid) appendRange(view.recentUids, firstRecent, lastUid);
  }
  view.uidNext = current.uidNext;
}

/** Undefined if no message is gone. */
async function findExpunged(
  view: MailboxView,
  { expunged }: MailboxChanges,
): Promise<((uid: number) => boolean) | undefined> {
  if (expunged) {
    const gone = toRanges(expunged);
    return gone.length > 0 ? (uid) => rangesInclude(gone, uid) : undefined;
  }
  const left = (await view.mailbox.list(view.uidNext)).list;
  return (uid) => left.numberOf(uid) === 0;
}

async function sendExpunges(
  state: ImapState,
  view: MailboxView,
  changes: MailboxChanges,
): Promise<void> {
  const { output } = state;
  const isGone = await findExpunged(view, changes);
  if (!isGone) return;
  const before = view.numbering.snapshot();
  const { numbers, uids } = view.numbering.remove(isGone);
  if (uids.length > 0) for (const search of view.liveSearches.values()) search.sendExpunges(before);
  // RFC 7162 §3.2.10
  if (state.enabled.has("QRESYNC")) return sendVanished(state, "VANISHED", toRanges(uids));
  // From the last to the first, so that no number shifts before it is sent.
  for (const number of numbers.reverse()) {
    output.untagged(`${number} EXPUNGE`);
    if (output.isFull) await output.pace();
  }
}

async function sendFlagChanges(
  state: ImapState,
  view: MailboxView,
  known: Selection,
  changed: MailboxChanges["changed"],
): Promise<void> {
  if (state.notifier?.pushesFlagChanges === false) return;
  const since = { since: view.flagsModseq, changed };
  const ownModseqs = new Set(view.ownModseqs);
  for await (const messages of readChangedBatches(view, since, known, "flags")) {
    for (const message of messages) {
      if (!ownModseqs.has(message.modseq)) sendFlags(state.output, view, message, true);
    }
  }
}

async function sendChanges(
  state: ImapState,
  view: MailboxView,
  changes: MailboxChanges,
  mayExpunge: boolean,
): Promise<void> {
  const { output } = state;
  const { numbering } = view;
  const { mailbox, changed, expunged } = changes;
  const recentBefore = view.recentCount;

  if (mayExpunge) await sendExpunges(state, view, changes);
  if (mayExpunge || expunged?.length === 0) numbering.expungeModseq = mailbox.highestModseq;

  announceKeywords(output, view, mailbox.keywords);
  const countBefore = numbering.count;
  const known = numbering.all;
  await takeNewMessages(state, view, mailbox);
  const grew = numbering.count > countBefore;
  if (grew) output.untagged(`${numbering.count} EXISTS`);
  if ((grew || view.recentCount !== recentBefore) && !state.enabled.has("IMAP4rev2")) {
    output.untagged(`${view.recentCount} RECENT`);
  }

  if (grew) await state.notifier?.sendNewMessages(view, [[countBefore + 1, numbering.count]]);
  await sendFlagChanges(state, view, known, changed);
  view.flagsModseq = mailbox.highestModseq;
  view.ownModseqs = [];
  for (const search of view.liveSearches.values()) await search.sendChanges();
}

/**
 * A client resumes from the highest MODSEQ that it has seen, and so would skip an earlier change
 * that it has not been told of yet (RFC 7162 §3.2).
 */
export function correctHighestModseq({ view, output, enabled }: ImapState): void {
  if (!view) return;
  if (view.sentModseq > view.numbering.expungeModseq && enabled.has("QRESYNC")) {
    output.untagged(`OK [HIGHESTMODSEQ ${view.numbering.expungeModseq}] More changes follow`);
  }
  view.sentModseq = 0;
}

function announceRights(output: Output, view: MailboxView): void {
  if (view.mailbox.rights === view.announcedRights) return;
  sendMailboxFlags(output, view, joinKeywords(view.keywords));
}

/** Tells the client what it may do now. If that is not even to read, the session ends. */
export async function refreshRights(state: ImapState, view: MailboxView): Promise<boolean> {
  const { mailbox } = view;
  if (!mailbox.isShared) return true;
  await mailbox.refreshRights();
  const mayRead = mailbox.rights.includes("r");
  if (mayRead) announceRights(state.output, view);
  else state.logOut(GONE);
  return mayRead;
}

/**
 * Sends nothing if nothing changed. Without `mayExpunge`, expunges are kept for a later call. So is
 * everything if the store fails, and then it returns false: the command itself may have worked.
 */
export async function sendUpdates(state: ImapState, mayExpunge: boolean): Promise<boolean> {
  const { view } = state;
  if (!view) return true;
  const { expungeModseq } = view.numbering;
  if (!view.stale && !(mayExpunge && expungeModseq < view.flagsModseq)) return true;

  view.stale = false;
  try {
    const changes = await view.mailbox.changesSince(view.flagsModseq, {
      uidNext: view.uidNext,
      expungedAfter: expungeModseq,
      knownModseqs: view.ownModseqs,
    });
    if (changes) {
      announceRights(state.output, view);
      await sendChanges(state, view, changes, mayExpunge);
    } else {
      // RFC 2180 §3.3. Left connected, it would never see a new mailbox of the same name.
      state.logOut(GONE);
    }
    return true;
  } catch (error) {
    if (error instanceof MailboxRefusal) {
      // The right to read ended while the changes were being sent.
      state.logOut(GONE);
      return true;
    }
    if (!(error instanceof StoreError)) throw error;
    state.client.log.error({ error: error.message }, "the store failed");
    view.stale = true;
    return false;
  }
}

/** After NOTIFY, only what it asked for is pushed, in IDLE too (RFC 5465 §4). */
function watchesSelected({ notifier }: ImapState): boolean {
  return notifier?.watchesSelected ?? true;
}

function listWatched(state: ImapState): Watched[] {
  const view = watchesSelected(state) ? state.view : undefined;
  return [view, state.notifier].filter((each) => each !== undefined);
}

/** The client's line, or undefined if something changed or the time ran out first. */
async function waitForLine(
  state: ImapState,
  maxLength: number,
  timeoutMs: number,
): Promise<Buffer | undefined> {
  const { stopping } = state.client;
  const watched = listWatched(state);
  const interrupt = new AbortController();
  const wake = (): void => interrupt.abort();
  const timer = setTimeout(wake, timeoutMs);
  stopping.addEventListener("abort", wake);
  for (const each of watched) each.onChange = () => state.wakeQueue.add(wake);
  try {
    return await state.channel.readLine(maxLength, stopping.aborted ? stopping : interrupt.signal);
  } catch (error) {
    const woken = error instanceof ConnectionError && error.kind === "interrupted";
    if (!woken || stopping.aborted) throw error;
    return undefined;
  } finally {
    clearTimeout(timer);
    stopping.removeEventListener("abort", wake);
    for (const each of watched) each.onChange = undefined;
  }
}

/** False if the store failed. */
async function pushChanges(state: ImapState, mayExpunge: boolean): Promise<boolean> {
  const sentUpdates = !watchesSelected(state) || (await sendUpdates(state, mayExpunge));
  const sentEvents = (await state.notifier?.sendEvents()) ?? true;
  correctHighestModseq(state);
  return sentUpdates && sentEvents;
}

/** Waits for the client's next line while telling it of changes. Undefined if the session ended. */
export async function readLineWhilePushing(
  state: ImapState,
  maxLength: number,
  mayExpunge: boolean,
): Promise<Buffer | undefined> {
  const { output, dependencies } = state;
  const startedAt = dependencies.now();
  let keptAliveAt = startedAt;

  while (dependencies.now() - startedAt < MAX_IDLE_COMMAND_MS) {
    const succeeded = await pushChanges(state, mayExpunge);
    if (state.loggedOut) return undefined;
    if (dependencies.now() - keptAliveAt >= KEEPALIVE_MS) {
      output.untagged("OK Still here");
      keptAliveAt = dependencies.now();
    }
    output.flush();
    await output.pace();

    let waitMs = keptAliveAt + KEEPALIVE_MS - dependencies.now();
    if (listWatched(state).some(({ stale }) => stale)) waitMs = succeeded ? 0 : RETRY_MS;
    const line = await waitForLine(state, maxLength, Math.max(0, Math.min(waitMs, KEEPALIVE_MS)));
    if (line) return line;
  }
  throw new Farewell("Idle for too long");
}
