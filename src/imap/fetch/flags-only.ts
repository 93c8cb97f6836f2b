// A quick way for a FETCH of only flags, which most clients send for a whole mailbox each time that
// they open it.

import type { Flags } from "../../store/mail/flags.ts";
import type { FlagSummary, UidRange } from "../../store/mail/message-reads.ts";
import { readAhead } from "../selected/batches.ts";
import { announceKeywords } from "../selected/flag-responses.ts";
import type { Numbering, Selection } from "../selected/numbering.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState } from "../state.ts";
import { formatFlags } from "../syntax/flags.ts";
import {
  countInRanges,
  intersectRanges,
  rangesInclude,
  subtractRanges,
} from "../syntax/sequence-set.ts";
import { type FetchItem, FLAGS_ITEM, UID_ITEM } from "./items.ts";

const BATCH_SIZE = 2000;

/** Neighbours with the same flags. */
interface Run {
  readonly first: number;
  readonly last: number;
  readonly flags: Flags;
  readonly isRecent: boolean;
}

function* findRuns(
  { numbering, recentUids }: MailboxView,
  batch: Selection,
  { usual, others }: FlagSummary,
): Generator<Run> {
  const recent = numbering.selectUids(recentUids);
  const pieces = [...intersectRanges(batch, recent), ...subtractRanges(batch, recent)];
  let next = 0;
  for (let [first, last] of pieces.sort((one, other) => one[0] - other[0])) {
    const isRecent = rangesInclude(recent, first);
    for (let own = others[next]; own && own.uid <= numbering.uidOf(last); own = others[++next]) {
      const number = numbering.numberOf(own.uid);
      if (first < number) yield { first, last: number - 1, flags: usual, isRecent };
      yield { first: number, last: number, flags: own, isRecent };
      first = number + 1;
    }
    if (first <= last) yield { first, last, flags: usual, isRecent };
  }
}

/** As a string, because that is quick even before this code has been compiled. */
function formatRun(numbering: Numbering, run: Run, withUid: boolean): string {
  const end = `FLAGS ${formatFlags(run.flags, run.isRecent)})\r\n`;
  const afterNumber = withUid ? ` ${end}` : ` FETCH (${end}`;
  let text = "";
  for (let number = run.first; number <= run.last; number++) {
    text += withUid
      ? `* ${number} FETCH (UID ${numbering.uidOf(number)}${afterNumber}`
      : `* ${number}${afterNumber}`;
  }
  return text;
}

/** Answers as much of a FETCH as it can, and returns the rest. */
export async function sendIfOnlyFlags(
  { store, output }: ImapState,
  view: MailboxView,
  selection: Selection,
  items: FetchItem[],
): Promise<Selection> {
  const { mailboxId, numbering } = view;
  const withUid = items.includes(UID_ITEM);
  if (!items.includes(FLAGS_ITEM) || items.length > (withUid ? 2 : 1)) return selection;

  const batches = [...numbering.batches(selection, BATCH_SIZE)];
  const startReading = (ranges?: UidRange[]): Promise<FlagSummary> | undefined =>
    ranges && readAhead(store.read("summarizeFlags", { mailboxId, ranges }));
  let reading = startReading(batches[0]);
  for (const [at, ranges] of batches.entries()) {
    const summary = await reading;
    reading = startReading(batches[at + 1]);
    const batch = numbering.selectUids(ranges);
    // Expunged messages and lost rights are left to the general way.
    if (summary?.count !== countInRanges(batch) || (view.isShared && view.stale)) {
      return numbering.selectUids(batches.slice(at).flat());
    }
    for (const run of findRuns(view, batch, summary)) {
      announceKeywords(output, view, run.flags.keywords);
      output.text(formatRun(numbering, run, withUid));
    }
    await output.pace();
  }
  return [];
}
