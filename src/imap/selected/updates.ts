// Brings a client's view up to date with the store (RFC 3501 §5.2). Its own APPEND, COPY, MOVE and
// EXPUNGE reach it this way too.
import { StoreError } from "../../store/errors.ts";
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import type { MailboxChanges, UidPage, UidRange } from "../../store/mail/message-reads.ts";
import { sendLiveChanges, sendLiveExpunges } from "../search/live.ts";
import type { ImapState } from "../state.ts";
import { appendRange, rangesInclude, toRanges } from "../syntax/sequence-set.ts";
import { announceKeywords, sendFlags, sendMailboxFlags } from "./flag-responses.ts";
import { Numbering, type Selection } from "./numbering.ts";
import { readChangedBatches, sendVanished } from "./resync.ts";
import type { MailboxView } from "./view.ts";

/** The same for a mailbox that was deleted and for one that may no longer be read. */
const GONE = "The selected mailbox is gone";

async function readUids(
  { store }: ImapState,
  mailboxId: number,
  wanted: UidRange,
): Promise<Uint32Array[]> {
  const pages: Uint32Array[] = [];
  for (let range: UidRange | undefined = wanted; range && range[0] <= range[1]; ) {
    const page: UidPage = await store.read("readUids", { mailboxId, range });
    pages.push(page.uids);
    range = page.rest;
  }
  return pages;
}

/** The messages that the mailbox holds now, below `uidNext`. */
export async function readNumbering(
  state: ImapState,
  mailboxId: number,
  uidNext: number,
): Promise<Numbering> {
  const numbering = new Numbering();
  for (const uids of await readUids(state, mailboxId, [1, uidNext - 1])) numbering.append(uids);
  return numbering;
}

/** Adds the new messages to the view. The caller sends the counts. */
export async function takeNewMessages(
  state: ImapState,
  view: MailboxView,
  mailbox: Mailbox,
): Promise<void> {
  const lastUid = mailbox.uidNext - 1;
  const pages = await readUids(state, mailbox.id, [view.uidNext, lastUid]);
  for (const uids of pages) view.numbering.append(uids);

  // IMAP4rev2 has no \Recent, so it is left for a session that can see it.
  if (!state.enabled.has("IMAP4rev2")) {
    const { recentClaims } = state;
    const unclaimed = view.readOnly
      ? recentClaims.firstRecentUid(mailbox)
      : await recentClaims.claim(mailbox);
    const firstRecent = Math.max(view.uidNext, unclaimed);
    if (firstRecent <= lastUid) appendRange(view.recentUids, firstRecent, lastUid);
  }
  view.uidNext = mailbox.uidNext;
}

/** Undefined if no message is gone. */
async function findExpunged(
  state: ImapState,
  view: MailboxView,
  { mailbox, expunged }: MailboxChanges,
): Promise<((uid: number) => boolean) | undefined> {
  if (expunged) {
    const gone = toRanges(expunged);
    return gone.length > 0 ? (uid) => rangesInclude(gone, uid) : undefined;
  }
  const left = await readNumbering(state, mailbox.id, view.uidNext);
  return (uid) => left.numberOf(uid) === 0;
}

async function sendExpunges(
  state: ImapState,
  view: MailboxView,
  changes: MailboxChanges,
): Promise<void> {
  const { output } = state;
  const isGone = await findExpunged(state, view, changes);
  if (!isGone) return;
  const before = view.numbering.snapshot();
  const { numbers, uids } = view.numbering.remove(isGone);
  sendLiveExpunges(state, view, before);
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
  if (state.notifier && !state.notifier.wantsOfSelected("FlagChange")) return;
  const since = { since: view.flagsModseq, changed };
  const ownModseqs = new Set(view.ownModseqs);
  for await (const messages of readChangedBatches(state, view, since, known, "flags")) {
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
  if (mayExpunge || expunged?.length === 0) view.expungeModseq = mailbox.highestModseq;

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
  await sendLiveChanges(state, view);
}

/** Asks the store what the user may do now. If that is not even to read, the session ends. */
export async function refreshRights(state: ImapState, view: MailboxView): Promise<boolean> {
  const { user, store, output } = state;
  if (!view.isShared || !user) return true;
  const query = { mailboxId: view.mailboxId, account: user.account.name };
  const rights = await store.read("readRights", query);
  if (!rights.includes("r")) {
    state.logOut(GONE);
    return false;
  }
  if (rights !== view.rights) {
    view.rights = rights;
    sendMailboxFlags(output, view, [...view.keywords.values()].join(" "));
  }
  return true;
}

/**
 * A client resumes from the highest MODSEQ that it has seen, and so would skip an earlier change
 * that it has not been told of yet (RFC 7162 §3.2).
 */
export function correctHighestModseq({ view, output, enabled }: ImapState): void {
  if (!view) return;
  if (view.sentModseq > view.expungeModseq && enabled.has("QRESYNC")) {
    output.untagged(`OK [HIGHESTMODSEQ ${view.expungeModseq}] More changes follow`);
  }
  view.sentModseq = 0;
}

/**
 * Sends nothing if nothing changed. Without `mayExpunge`, expunges are kept for a later call. So is
 * everything if the store fails, and then it returns false: the command itself may have worked.
 */
export async function sendUpdates(state: ImapState, mayExpunge: boolean): Promise<boolean> {
  const { view, store } = state;
  if (!view) return true;
  const expungesWait = view.expungeModseq < view.flagsModseq;
  if (!view.stale && !(mayExpunge && expungesWait)) return true;

  view.stale = false;
  try {
    const changes = await store.read("readChanges", {
      mailboxId: view.mailboxId,
      uidNext: view.uidNext,
      changedAfter: view.flagsModseq,
      expungedAfter: view.expungeModseq,
      knownModseqs: view.ownModseqs,
    });
    // RFC 2180 §3.3. Left connected, it would never see a new mailbox of the same name.
    if (!changes) state.logOut(GONE);
    else if (await refreshRights(state, view)) await sendChanges(state, view, changes, mayExpunge);
    return true;
  } catch (error) {
    if (!(error instanceof StoreError)) throw error;
    state.client.log.error({ error: error.message }, "the store failed");
    view.stale = true;
    return false;
  }
}
