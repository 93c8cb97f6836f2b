// Brings a client's view up to date with the store (RFC 3501 §5.2). Its own APPEND, COPY, MOVE and
// EXPUNGE reach it this way too.
import { StoreError } from "../../store/errors.ts";
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import type { UidRange } from "../../store/mail/message-reads.ts";
import type { MailboxChanges, UidPage } from "../../store/mail/uid-reads.ts";
import type { ImapState } from "../state.ts";
import { appendRange, rangesInclude, toRanges } from "../syntax/sequence-set.ts";
import { readBatches } from "./batches.ts";
import { announceKeywords, sendFlags } from "./flag-responses.ts";
import { Numbering } from "./numbering.ts";
import type { MailboxView } from "./view.ts";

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

/** Adds the new messages to the view. The caller sends the counts. */
export async function takeNewMessages(
  state: ImapState,
  view: MailboxView,
  mailbox: Mailbox,
): Promise<void> {
  const lastUid = mailbox.uidNext - 1;
  const pages = await readUids(state, mailbox.id, [view.uidNext, lastUid]);
  for (const uids of pages) view.numbering.append(uids);

  const firstRecent = Math.max(view.uidNext, state.recentClaims.firstRecentUid(mailbox));
  if (firstRecent <= lastUid) appendRange(view.recentUids, firstRecent, lastUid);
  if (!view.readOnly) state.recentClaims.claim(mailbox);
  view.uidNext = mailbox.uidNext;
}

async function removeExpunged(
  state: ImapState,
  view: MailboxView,
  { mailbox, expunged }: MailboxChanges,
): Promise<number[]> {
  if (view.expungeModseq >= mailbox.purgedModseq) {
    const gone = toRanges(expunged);
    return gone.length > 0 ? view.numbering.remove((uid) => rangesInclude(gone, uid)) : [];
  }
  // The store has forgotten some of what it expunged since, so see what is left.
  const left = new Numbering();
  for (const uids of await readUids(state, mailbox.id, [1, view.uidNext - 1])) left.append(uids);
  return view.numbering.remove((uid) => left.numberOf(uid) === 0);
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

  if (mayExpunge) {
    // From the last to the first, so that no number shifts before it is sent.
    for (const number of (await removeExpunged(state, view, changes)).reverse()) {
      output.untagged(`${number} EXPUNGE`);
      if (output.isFull) await output.pace();
    }
  }
  const noneWaits = expunged.length === 0 && view.expungeModseq >= mailbox.purgedModseq;
  if (mayExpunge || noneWaits) view.expungeModseq = mailbox.highestModseq;

  announceKeywords(output, view, mailbox.keywords);
  const countBefore = numbering.count;
  await takeNewMessages(state, view, mailbox);
  const grew = numbering.count > countBefore;
  if (grew) output.untagged(`${numbering.count} EXISTS`);
  if (grew || view.recentCount !== recentBefore) output.untagged(`${view.recentCount} RECENT`);

  const selection = numbering.selectUids(toRanges(changed));
  for await (const messages of readBatches(state, view, selection, "flags")) {
    for (const message of messages) sendFlags(output, view, message, true);
  }
  view.flagsModseq = mailbox.highestModseq;
  view.ownModseqs = [];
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
    if (!changes) state.logOut("The selected mailbox was deleted");
    else await sendChanges(state, view, changes, mayExpunge);
    return true;
  } catch (error) {
    if (!(error instanceof StoreError)) throw error;
    state.visit.log.error({ error: error.message }, "the store failed");
    view.stale = true;
    return false;
  }
}
