// Searches whose results a client wants kept up to date (RFC 5267 §4.3).
import type { FetchItem } from "../fetch/items.ts";
import { sendUnaskedItems } from "../fetch/unasked.ts";
import type { Numbering } from "../selected/numbering.ts";
import { readChangesSince } from "../selected/resync.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState } from "../state.ts";
import { toRanges } from "../syntax/sequence-set.ts";
import type { Criterion } from "./criterion.ts";
import { findMatches } from "./find.ts";
import { formatEsearch, formatInOrder } from "./results.ts";

export interface LiveSearch {
  readonly criterion: Criterion;
  readonly byUid: boolean;
  /** The UIDs of the result that the client holds, ascending. */
  uids: Uint32Array;
  /** Changes after this modseq have not been looked at. */
  modseq: number;
  /** To fetch of each match that is a new message, as those from `uidNext` on are. */
  readonly items?: FetchItem[];
  uidNext: number;
}

function sendChange(
  { output }: ImapState,
  tag: string,
  { byUid }: LiveSearch,
  change: "ADDTO" | "REMOVEFROM",
  results: readonly number[],
): void {
  if (results.length === 0) return;
  // Position 0 says that the order is the mailbox's own.
  output.untagged(formatEsearch(tag, byUid, [`${change} (0 ${formatInOrder(results)})`]));
}

/**
 * Call it once messages have left the view, and before the client is told so: until then it goes by
 * the numbers of `before` (RFC 5267 §4.3.4).
 */
export function sendLiveExpunges(
  state: ImapState,
  { liveSearches, numbering }: MailboxView,
  before: Numbering,
): void {
  if (numbering.count === before.count) return;
  for (const [tag, search] of liveSearches) {
    const gone = [...search.uids.filter((uid) => numbering.numberOf(uid) === 0)];
    search.uids = search.uids.filter((uid) => numbering.numberOf(uid) > 0);
    const results = search.byUid ? gone : gone.map((uid) => before.numberOf(uid));
    sendChange(state, tag, search, "REMOVEFROM", results);
  }
}

async function update(
  state: ImapState,
  view: MailboxView,
  tag: string,
  search: LiveSearch,
): Promise<void> {
  const { numbering, flagsModseq } = view;
  // New messages are among these, and so are the client's own changes.
  const { changed } = await readChangesSince(state, view, search.modseq);
  const within = changed ? numbering.selectUids(toRanges(changed)) : numbering.all;
  const matches = new Set(await findMatches(state, view, search.criterion, within));

  const held = new Set(search.uids);
  const added: number[] = [];
  const removed: number[] = [];
  for (const [first, last] of within) {
    for (let number = first; number <= last; number++) {
      const uid = numbering.uidOf(number);
      if (matches.has(number) === held.has(uid)) continue;
      if (!held.delete(uid)) held.add(uid);
      (held.has(uid) ? added : removed).push(search.byUid ? uid : number);
    }
  }
  search.uids = Uint32Array.from(held).sort();
  search.modseq = flagsModseq;
  sendChange(state, tag, search, "REMOVEFROM", removed);
  sendChange(state, tag, search, "ADDTO", added);
  const newUids = search.uids.filter((uid) => uid >= search.uidNext);
  search.uidNext = view.uidNext;
  await sendUnaskedItems(state, view, numbering.selectUids(toRanges(newUids)), search.items);
}

/** Call it once the client has been told of new messages and changed flags. */
export async function sendLiveChanges(state: ImapState, view: MailboxView): Promise<void> {
  for (const [tag, search] of view.liveSearches) {
    if (search.modseq < view.flagsModseq) await update(state, view, tag, search);
  }
}
