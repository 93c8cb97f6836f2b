// COPY (RFC 3501 §6.4.7) and MOVE (RFC 6851), with COPYUID (RFC 4315 §3).
import type { Copied, Copying } from "../../store/mail/filing.ts";
import { type UidRange, WRITE_BATCH_SIZE } from "../../store/mail/message-reads.ts";
import type { UsableMailbox } from "../../store/mail/rights.ts";
import { MAX_COPIED_MESSAGES } from "../limits.ts";
import { readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { quotaForTransfer } from "../quota.ts";
import { no, ok, type Reply } from "../reply.ts";
import { changeableFlags } from "../rights.ts";
import type { Selection } from "../selected/numbering.ts";
import type { SelectedRequest } from "../state.ts";
import {
  appendRange,
  countInRanges,
  formatRanges,
  type Range,
  readSequenceSet,
} from "../syntax/sequence-set.ts";

interface Transfer {
  readonly selection: Selection;
  readonly target: UsableMailbox;
  /** What to ask of the store for some of the selection. */
  describe(ranges: UidRange[]): Copying;
}

async function readTransfer(request: SelectedRequest, isMove: boolean): Promise<Transfer> {
  const { state, reader, view, byUid, user } = request;
  const set = readSequenceSet(reader.space());
  const name = await readMailboxName(request);
  reader.end();
  const selection = view.numbering.select(set, byUid);
  const target = await resolveMailbox(request, name, "i");
  const quota = await quotaForTransfer(request, target, isMove);
  const describe = (ranges: UidRange[]): Copying => ({
    mailboxId: view.mailboxId,
    ranges,
    targetId: target.id,
    quota,
    // RFC 2180 §4.4.1. A UID that no longer exists is no error.
    expectedCount: byUid ? undefined : countInRanges(view.numbering.selectUids(ranges)),
    droppedFlags: ~changeableFlags(target.rights),
    dropsKeywords: !target.rights.includes("w"),
    learnAccountId: state.dependencies.config().junk.enabled ? user.accountId : undefined,
  });
  return { selection, target, describe };
}

/** Undefined if nothing was copied, or the user may not see the copies (RFC 4315 §3). */
function formatCopyUid(target: UsableMailbox, steps: readonly Copied[]): string | undefined {
  const sources: Range[] = [];
  const copies: Range[] = [];
  for (const { sourceUids, firstUid } of steps) {
    for (const uid of sourceUids) appendRange(sources, uid);
    if (sourceUids.length > 0) appendRange(copies, firstUid, firstUid + sourceUids.length - 1);
  }
  if (sources.length === 0 || !target.rights.includes("r")) return undefined;
  return `[COPYUID ${target.uidValidity} ${formatRanges(sources)} ${formatRanges(copies)}]`;
}

/** One transaction however large, because no partial copy may be left (RFC 9051 §6.4.7). */
export async function copy(request: SelectedRequest): Promise<Reply> {
  const { state, view } = request;
  const { selection, target, describe } = await readTransfer(request, false);
  if (selection.length === 0) return ok();
  if (countInRanges(selection) > MAX_COPIED_MESSAGES) {
    return no(`[LIMIT] One COPY may have ${MAX_COPIED_MESSAGES} messages`);
  }
  const copying = describe(view.numbering.toUidRanges(selection));
  const code = formatCopyUid(target, [await state.store.write("copyMessages", copying)]);
  return ok(code ? `${code} Copied` : "Done");
}

/** In steps. If one fails, each message is either moved or untouched (RFC 9051 §6.4.8). */
export async function move(request: SelectedRequest): Promise<Reply> {
  const { state, view } = request;
  view.checkWritable("te");
  const { selection, target, describe } = await readTransfer(request, true);
  const steps: Copied[] = [];
  try {
    for (const ranges of view.numbering.batches(selection, WRITE_BATCH_SIZE)) {
      steps.push(await state.store.write("moveMessages", describe(ranges)));
    }
  } finally {
    // It comes before the EXPUNGE responses (RFC 6851 §4.3).
    const code = formatCopyUid(target, steps);
    if (code) state.output.untagged(`OK ${code} Moved`);
  }
  return ok();
}
