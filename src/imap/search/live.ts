// Searches whose results a client wants kept up to date (RFC 5267 §4.3).

import { type MessageList, toRanges } from "../../mailbox/message-list.ts";
import { type Criterion, searchMessages } from "../../mailbox/search/search.ts";
import { type SortOrder, sortMessages } from "../../mailbox/sort.ts";
import type { FetchItem } from "../fetch/items.ts";
import { sendUnaskedItems } from "../fetch/send.ts";
import type { ImapState, SelectedRequest } from "../state.ts";
import { formatInOrder } from "../syntax/sequence-set.ts";
import { readChangesSince } from "../updates.ts";
import type { LiveResult, MailboxView } from "../view.ts";
import { formatEsearch } from "./results.ts";

type Change = "ADDTO" | "REMOVEFROM";

/** From the last to the first, so that no position shifts before it is named (RFC 5267 §4.3.4). */
function findRemoved(before: Uint32Array, after: Uint32Array): [number, number][] {
  return findAdded(after, before).reverse();
}

/**
 * Each UID that only `after` has, behind its position there. What a message sorts by never changes,
 * so the others are in the same order in both.
 */
function findAdded(before: Uint32Array, after: Uint32Array): [number, number][] {
  const known = new Set(before);
  const added: [position: number, uid: number][] = [];
  for (const [index, uid] of after.entries()) {
    if (!known.has(uid)) added.push([index + 1, uid]);
  }
  return added;
}

interface LiveQuery {
  readonly criterion: Criterion;
  /** For a SORT. */
  readonly order?: SortOrder;
  /** To fetch of each match that is a new message. */
  readonly items?: FetchItem[];
}

export class LiveSearch implements LiveResult {
  private readonly state: ImapState;
  private readonly view: MailboxView;
  private readonly tag: string;
  private readonly byUid: boolean;
  /** The UIDs of the result that the client holds, ascending. */
  private uids: Uint32Array;
  /** For a SORT, the same in its order. */
  private sortedUids?: Uint32Array;
  /** Changes after this modseq have not been looked at. */
  private modseq: number;
  /** Messages from this UID on are new. */
  private uidNext: number;

  /** `numbers` are the result that the client was given. */
  constructor(
    { state, view, tag, byUid }: SelectedRequest,
    private readonly query: LiveQuery,
    numbers: readonly number[],
  ) {
    this.state = state;
    this.view = view;
    this.tag = tag;
    this.byUid = byUid;
    const uids = Uint32Array.from(numbers, (number) => view.numbering.uidOf(number));
    this.uids = uids.toSorted();
    this.sortedUids = query.order && uids;
    this.modseq = view.flagsModseq;
    this.uidNext = view.uidNext;
  }

  sendExpunges(before: MessageList): void {
    const isLeft = (uid: number): boolean => this.view.numbering.numberOf(uid) > 0;
    const gone = [...this.uids.filter((uid) => !isLeft(uid))];
    this.uids = this.uids.filter(isLeft);
    if (this.sortedUids) this.sendOrder(this.sortedUids, this.sortedUids.filter(isLeft), before);
    else this.sendUnordered("REMOVEFROM", gone, before);
  }

  async sendChanges(): Promise<void> {
    const { view, query } = this;
    const { mailbox, numbering, flagsModseq } = view;
    if (this.modseq >= flagsModseq) return;
    // New messages are among these, and so are the client's own changes.
    const { changed } = await readChangesSince(view, this.modseq);
    const within = changed ? numbering.selectUids(toRanges(changed)) : numbering.all;
    const matches = new Set(
      await searchMessages(mailbox, numbering.subset(within), query.criterion),
    );
    const held = new Set(this.uids);
    const added: number[] = [];
    const removed: number[] = [];
    for (const [first, last] of within) {
      for (let number = first; number <= last; number++) {
        const uid = numbering.uidOf(number);
        if (matches.has(number) === held.has(uid)) continue;
        if (!held.delete(uid)) held.add(uid);
        (held.has(uid) ? added : removed).push(uid);
      }
    }
    this.uids = Uint32Array.from(held).sort();
    this.modseq = flagsModseq;

    if (this.sortedUids && query.order) {
      this.sendOrder(this.sortedUids, await this.sort(this.sortedUids, query.order), numbering);
    } else {
      this.sendUnordered("REMOVEFROM", removed, numbering);
      this.sendUnordered("ADDTO", added, numbering);
    }
    const newUids = this.uids.filter((uid) => uid >= this.uidNext);
    this.uidNext = view.uidNext;
    await sendUnaskedItems(this.state, view, numbering.selectUids(toRanges(newUids)), query.items);
  }

  /** The result in its order. Unless a message was added, the old order still holds. */
  private async sort(before: Uint32Array, order: SortOrder): Promise<Uint32Array> {
    const { mailbox, numbering } = this.view;
    const held = new Set(this.uids);
    const left = before.filter((uid) => held.has(uid));
    if (left.length === held.size) return left;
    const messages = numbering.subset(numbering.selectUids(toRanges(this.uids)));
    const numbers = await sortMessages(mailbox, messages, order);
    return Uint32Array.from(numbers, (number) => numbering.uidOf(number));
  }

  /** Here and below, `numbering` is the one that the client goes by. */
  private sendUnordered(change: Change, uids: number[], numbering: MessageList): void {
    const results = this.byUid ? uids : uids.map((uid) => numbering.numberOf(uid));
    // Position 0 says that the order is the mailbox's own.
    if (results.length > 0) this.send(change, `0 ${formatInOrder(results)}`);
  }

  private sendOrder(before: Uint32Array, after: Uint32Array, numbering: MessageList): void {
    const sendPlaces = (change: Change, places: [number, number][]): void => {
      const pairs = places.map(
        ([at, uid]) => `${at} ${this.byUid ? uid : numbering.numberOf(uid)}`,
      );
      if (pairs.length > 0) this.send(change, pairs.join(" "));
    };
    sendPlaces("REMOVEFROM", findRemoved(before, after));
    sendPlaces("ADDTO", findAdded(before, after));
    this.sortedUids = after;
  }

  private send(change: Change, results: string): void {
    this.state.output.untagged(formatEsearch(this.tag, this.byUid, [`${change} (${results})`]));
  }
}
