// The messages that a client has been told of. A message's number is its place in this list.
import type { UidRange } from "../../store/mail/message-reads.ts";
import { syntaxError } from "../reply.ts";
import {
  appendRange,
  type Range,
  resolveSet,
  SAVED_RESULT,
  type SequenceSet,
} from "../syntax/sequence-set.ts";

/** Ascending ranges of message numbers, all of which exist. */
export type Selection = readonly Range[];

/** Each range is a query of its own. */
const MAX_RANGES_PER_BATCH = 500;

export class Numbering {
  /** What "$" stands for (RFC 5182). */
  savedUids: readonly UidRange[] = [];
  /** Replaced, and never changed in place. */
  private uids: Uint32Array = new Uint32Array(0);

  get count(): number {
    return this.uids.length;
  }

  get all(): Selection {
    return this.count > 0 ? [[1, this.count]] : [];
  }

  /** 0 if the client does not know the message. */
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
  gapsBelow(end: number): UidRange[] {
    const gaps: UidRange[] = [];
    let next = 1;
    for (const uid of this.uids) {
      if (uid > next) gaps.push([next, uid - 1]);
      next = uid + 1;
    }
    if (end > next) gaps.push([next, end - 1]);
    return gaps;
  }

  /** The numbers as they are now. */
  snapshot(): Numbering {
    const copy = new Numbering();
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

  /** UIDs that do not exist are passed over; numbers that do not are an error (RFC 3501 §9). */
  select(set: SequenceSet, byUid: boolean): Selection {
    if (set === SAVED_RESULT) return this.selectUids(this.savedUids);
    if (byUid) return this.selectUids(resolveSet(set, this.uidOf(this.count)));
    const ranges = resolveSet(set, this.count);
    if (ranges.some(([first, last]) => first < 1 || last > this.count)) {
      throw syntaxError(`No such message: the mailbox has ${this.count}`);
    }
    return ranges;
  }

  selectUids(uidRanges: readonly UidRange[]): Selection {
    const selection: Range[] = [];
    for (const [firstUid, lastUid] of uidRanges) {
      const first = this.countBelow(firstUid) + 1;
      const last = this.countBelow(lastUid + 1);
      if (first <= last) appendRange(selection, first, last);
    }
    return selection;
  }

  toUidRanges(selection: Selection): UidRange[] {
    return selection.map(([first, last]) => [this.uidOf(first), this.uidOf(last)]);
  }

  /** The selection in pieces of at most `size` messages. */
  *batches(selection: Selection, size: number): Generator<UidRange[], undefined> {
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
