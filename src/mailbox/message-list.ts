// How messages are named: by their numbers in a list of UIDs. Sets are kept as ranges, so their cost
// never depends on how many messages they span.

import { ALL_UIDS } from "../store/mail/message-reads.ts";

export { ALL_UIDS };

/** Both ends are included. */
export type Range = [first: number, last: number];

/** Adds to ascending ranges one that starts no lower than the last of them. */
export function appendRange(ranges: Range[], first: number, last = first): void {
  const previous = ranges.at(-1);
  if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
  else ranges.push([first, last]);
}

/** Ascending ranges that do not touch, from any. */
export function uniteRanges(ranges: readonly Range[]): Range[] {
  const united: Range[] = [];
  for (const range of ranges.toSorted((one, other) => one[0] - other[0])) {
    appendRange(united, ...range);
  }
  return united;
}

/** `numbers` must ascend. */
export function toRanges(numbers: Iterable<number>): Range[] {
  const ranges: Range[] = [];
  for (const number of numbers) appendRange(ranges, number);
  return ranges;
}

export function rangesInclude(ranges: readonly Range[], number: number): boolean {
  let low = 0;
  let high = ranges.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    const range = ranges[middle] as Range;
    if (number < range[0]) high = middle;
    else if (number > range[1]) low = middle + 1;
    else return true;
  }
  return false;
}

export function countInRanges(ranges: readonly Range[]): number {
  return ranges.reduce((count, [first, last]) => count + last - first + 1, 0);
}

/** Both lists must ascend. */
export function intersectRanges(one: readonly Range[], other: readonly Range[]): Range[] {
  const common: Range[] = [];
  for (let left = 0, right = 0; left < one.length && right < other.length; ) {
    const [leftFirst, leftLast] = one[left] as Range;
    const [rightFirst, rightLast] = other[right] as Range;
    const first = Math.max(leftFirst, rightFirst);
    const last = Math.min(leftLast, rightLast);
    if (first <= last) common.push([first, last]);
    if (leftLast < rightLast) left++;
    else right++;
  }
  return common;
}

/** Both lists must ascend. */
export function subtractRanges(ranges: readonly Range[], taken: readonly Range[]): Range[] {
  const others: Range[] = [];
  let next = 1;
  for (const [first, last] of taken) {
    others.push([next, first - 1]);
    next = last + 1;
  }
  return intersectRanges(ranges, [...others, [next, Number.POSITIVE_INFINITY]]);
}

/** Ascending ranges of message numbers, all of which exist. */
export type Selection = readonly Range[];

/** Each range is a query of its own. */
const MAX_RANGES_PER_BATCH = 500;

/** Some of the messages of a list. */
export interface MessageSet {
  readonly list: MessageList;
  readonly selection: Selection;
}

/**
 * The messages of a mailbox as one reader knows them, numbered from 1 in the order of their UIDs. It
 * takes four bytes for each.
 */
export class MessageList {
  /** Replaced, and never changed in place. */
  private uids: Uint32Array = new Uint32Array(0);

  /**
   * The list reflects all expunges up to `expungeModseq`. Messages that were expunged later can still
   * be read through it, until they are purged (RFC 2180 §4.1.1).
   */
  constructor(public expungeModseq = Number.MAX_SAFE_INTEGER) {}

  get count(): number {
    return this.uids.length;
  }

  get all(): Selection {
    return this.count > 0 ? [[1, this.count]] : [];
  }

  subset(selection = this.all): MessageSet {
    return { list: this, selection };
  }

  /** 0 if the message is not in the list. */
  numberOf(uid: number): number {
    const index = this.countBelow(uid);
    return this.uids[index] === uid ? index + 1 : 0;
  }

  uidOf(number: number): number {
    return this.uids[number - 1] ?? 0;
  }

  *uidsOf(selection: Selection): Generator<number> {
    for (const [first, last] of selection) yield* this.uids.subarray(first - 1, last);
  }

  /** The UIDs below `end` that no message has. */
  gapsBelow(end: number): Range[] {
    const gaps: Range[] = [];
    let next = 1;
    for (const uid of this.uids) {
      if (uid > next) gaps.push([next, uid - 1]);
      next = uid + 1;
    }
    if (end > next) gaps.push([next, end - 1]);
    return gaps;
  }

  /** The numbers as they are now. */
  snapshot(): MessageList {
    const copy = new MessageList(this.expungeModseq);
    copy.uids = this.uids;
    return copy;
  }

  /** `uids` ascend from above the last one here. */
  append(uids: Uint32Array): void {
    const joined = new Uint32Array(this.count + uids.length);
    joined.set(this.uids);
    joined.set(uids, this.count);
    this.uids = joined;
  }

  /** Returns the removed messages, ascending, with the numbers that they had. */
  remove(isGone: (uid: number) => boolean): { numbers: number[]; uids: number[] } {
    const numbers: number[] = [];
    const uids: number[] = [];
    this.uids = this.uids.filter((uid, index) => {
      if (!isGone(uid)) return true;
      numbers.push(index + 1);
      uids.push(uid);
      return false;
    });
    return { numbers, uids };
  }

  selectUids(uidRanges: readonly Range[]): Selection {
    const selection: Range[] = [];
    for (const [firstUid, lastUid] of uidRanges) {
      const first = this.countBelow(firstUid) + 1;
      const last = this.countBelow(lastUid + 1);
      if (first <= last) appendRange(selection, first, last);
    }
    return selection;
  }

  /** They span the gaps in the list, where no message is. */
  toUidRanges(selection: Selection): Range[] {
    return selection.map(([first, last]) => [this.uidOf(first), this.uidOf(last)]);
  }

  /** The selection in pieces of at most `size` messages. */
  *batches(selection: Selection, size: number): Generator<Range[], undefined> {
    let batch: Range[] = [];
    let room = size;
    for (const [first, last] of selection) {
      for (let next = first; next <= last; ) {
        const taken = Math.min(room, last - next + 1);
        batch.push([next, next + taken - 1]);
        next += taken;
        room -= taken;
        if (room > 0 && batch.length < MAX_RANGES_PER_BATCH) continue;
        yield this.toUidRanges(batch);
        batch = [];
        room = size;
      }
    }
    if (batch.length > 0) yield this.toUidRanges(batch);
  }

  private countBelow(uid: number): number {
    let low = 0;
    let high = this.uids.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.uids[middle] as number) < uid) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/** Some messages of a mailbox. Others may lie in its gaps, so no range may span one. */
class PartialList extends MessageList {
  override toUidRanges(selection: Selection): Range[] {
    return toRanges(this.uidsOf(selection));
  }
}

/** The messages with these UIDs, in any order. Those that do not exist are passed over when used. */
export function withUids(uids: Iterable<number>): MessageSet {
  const list = new PartialList();
  list.append(Uint32Array.from(new Set(uids)).sort());
  return list.subset();
}
