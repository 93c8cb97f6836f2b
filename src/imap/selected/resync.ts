// What changed in the selected mailbox since a modseq that the client names (RFC 7162).

import type { Detail, MailboxChanges } from "../../store/mail/message-reads.ts";
import type { ImapState } from "../state.ts";
import { formatRanges, intersectRanges, type Range, toRanges } from "../syntax/sequence-set.ts";
import { readBatches } from "./batches.ts";
import type { Message } from "./message.ts";
import type { Selection } from "./numbering.ts";
import type { MailboxView } from "./view.ts";

/** Keeps a line below 8,192 bytes, which is all that some clients take. */
const MAX_RANGES_PER_LINE = 350;

/** Empty if the mailbox was deleted, which the next update tells. */
export async function readChangesSince(
  { store }: ImapState,
  { mailboxId, uidNext }: MailboxView,
  modseq: number,
): Promise<Pick<MailboxChanges, "changed" | "expunged">> {
  const query = { mailboxId, uidNext, changedAfter: modseq, expungedAfter: modseq };
  const changes = await store.read("readChanges", { ...query, knownModseqs: [] });
  return changes ?? { changed: new Uint32Array(0), expunged: new Uint32Array(0) };
}

/** Those of `selection` whose modseq is above `since`. Without `changed`, all are looked at. */
export async function* readChangedBatches(
  state: ImapState,
  view: MailboxView,
  { since, changed }: { since: number; changed?: Uint32Array },
  selection: Selection,
  detail: Detail,
): AsyncGenerator<Message[]> {
  const candidates = changed
    ? intersectRanges(selection, view.numbering.selectUids(toRanges(changed)))
    : selection;
  for await (const messages of readBatches(state, view, candidates, detail)) {
    yield messages.filter(({ modseq }) => modseq > since);
  }
}

export async function sendVanished(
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
