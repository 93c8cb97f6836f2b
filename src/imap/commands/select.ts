// SELECT and EXAMINE (RFC 3501 §6.3.1, §6.3.2), with QRESYNC (RFC 7162 §3.2.5), and UNSELECT.
import type { Mailbox } from "../../store/mail/mailbox-reads.ts";
import { ALL_UIDS } from "../../store/mail/message-reads.ts";
import { formatListing } from "../list/tree.ts";
import { formatMailboxId, readMailboxName, resolveMailbox, trimSeparator } from "../mailboxes.ts";
import { ok, type Reply, syntaxError } from "../reply.ts";
import { sendFlags, sendMailboxFlags } from "../selected/flag-responses.ts";
import { readChangedBatches, readChangesSince, sendVanishedEarlier } from "../selected/resync.ts";
import { takeNewMessages } from "../selected/updates.ts";
import { MailboxView } from "../selected/view.ts";
import type { ImapState, SelectedRequest, UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { type Range, readSequenceSet, resolveSet } from "../syntax/sequence-set.ts";

/** What a client remembers of the mailbox. */
interface Cache {
  readonly uidValidity: number;
  readonly modseq: number;
  readonly uids: Range[];
}

async function readCache(reader: CommandReader): Promise<Cache> {
  reader.expect("(");
  const uidValidity = reader.number();
  const modseq = reader.space().modseq();
  const hasUids = reader.hasMore() && reader.peek() !== "(";
  const uids = hasUids ? resolveSet(readSequenceSet(reader), ALL_UIDS[1]) : [ALL_UIDS];
  // Samples of the client's numbering. They could only shorten a list that is right without them.
  if (reader.hasMore()) await reader.list(() => readSequenceSet(reader), 2);
  reader.expect(")");
  return { uidValidity, modseq, uids };
}

async function readParameters({ state, reader }: UserRequest): Promise<Cache | undefined> {
  if (!reader.nextIs("(")) return undefined;
  let cache: Cache | undefined;
  await reader.list(async () => {
    const name = reader.word("a parameter");
    if (name === "CONDSTORE") return state.enableCondstore();
    if (name !== "QRESYNC") throw syntaxError("Unknown parameter");
    if (!state.enabled.has("QRESYNC")) throw syntaxError("Use ENABLE QRESYNC first");
    cache = await readCache(reader.space());
  });
  return cache;
}

async function resync(state: ImapState, view: MailboxView, { modseq, uids }: Cache): Promise<void> {
  const { changed, expunged } = await readChangesSince(state, view, modseq);
  await sendVanishedEarlier(state, view, expunged, uids);
  const known = view.numbering.selectUids(uids);
  const batches = readChangedBatches(state, view, { since: modseq, changed }, known, "flags");
  for await (const messages of batches) {
    for (const message of messages) sendFlags(state.output, view, message, true);
  }
}

async function describe(state: ImapState, view: MailboxView, mailbox: Mailbox): Promise<void> {
  const { output, store } = state;
  const isRev1 = !state.enabled.has("IMAP4rev2");
  const firstUnseenUid = isRev1 ? await store.read("findFirstUnseenUid", mailbox.id) : undefined;
  await takeNewMessages(state, view, mailbox);
  const firstUnseen = view.numbering.numberOf(firstUnseenUid ?? 0);

  sendMailboxFlags(output, view, mailbox.keywords);
  output.untagged(`${view.numbering.count} EXISTS`);
  if (isRev1) output.untagged(`${view.recentCount} RECENT`);
  if (firstUnseen > 0) output.untagged(`OK [UNSEEN ${firstUnseen}] First unseen message`);
  output.untagged(`OK [UIDVALIDITY ${mailbox.uidValidity}] UIDs are valid`);
  output.untagged(`OK [UIDNEXT ${mailbox.uidNext}] Next UID`);
  output.untagged(`OK [HIGHESTMODSEQ ${mailbox.highestModseq}] Highest`);
  output.untagged(`OK [MAILBOXID ${formatMailboxId(mailbox.id)}] Its id`);
}

export function closeSelected(state: ImapState): void {
  // RFC 7162 §3.2.11
  if (state.view) state.output.untagged("OK [CLOSED] The mailbox is closed");
  state.unselect();
}

export async function select(request: UserRequest, examined: boolean): Promise<Reply> {
  const { state, reader } = request;
  // A SELECT that fails leaves no mailbox selected.
  closeSelected(state);
  const name = trimSeparator(await readMailboxName(request));
  const cache = await readParameters(request);
  reader.end();

  const mailbox = await resolveMailbox(request, name, "r");
  const view = new MailboxView(mailbox, examined, state);
  state.view = view;
  try {
    await describe(state, view, mailbox);
    // RFC 9051 §6.3.2
    if (state.enabled.has("IMAP4rev2")) {
      const attributes = mailbox.specialUse ? [mailbox.specialUse] : [];
      state.output.untagged(`LIST ${formatListing(state, name, attributes)}`);
    }
    if (cache?.uidValidity === mailbox.uidValidity) await resync(state, view, cache);
  } catch (error) {
    state.unselect();
    throw error;
  }
  return ok(view.readOnly ? "[READ-ONLY] Done" : "[READ-WRITE] Done");
}

export function unselect({ state, reader }: SelectedRequest): Reply {
  reader.end();
  state.unselect();
  return ok();
}
