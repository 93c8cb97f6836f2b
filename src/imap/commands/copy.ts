// COPY (RFC 3501 §6.4.7) and MOVE (RFC 6851), with COPYUID (RFC 4315 §3).

import { readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { quotaForTransfer } from "../quota.ts";
import { ok, type Reply } from "../reply.ts";
import { changeableFlags } from "../rights.ts";
import type { SelectedRequest } from "../state.ts";
import { countInRanges, formatRanges, readSequenceSet, toRanges } from "../syntax/sequence-set.ts";

/** Returns the response code, unless there was nothing to copy or the user may not see it. */
async function transfer(
  request: SelectedRequest,
  operation: "copyMessages" | "moveMessages",
): Promise<string | undefined> {
  const { state, reader, view, byUid } = request;
  const set = readSequenceSet(reader.space());
  const name = await readMailboxName(request);
  reader.end();
  const selection = view.numbering.select(set, byUid);
  const target = await resolveMailbox(request, name, "i");
  if (selection.length === 0) return undefined;

  const { sourceUids, firstUid } = await state.store.write(operation, {
    mailboxId: view.mailboxId,
    ranges: view.numbering.toUidRanges(selection),
    targetId: target.id,
    quota: await quotaForTransfer(request, target, operation === "moveMessages"),
    // RFC 2180 §4.4.1. A UID that no longer exists is no error.
    expectedCount: byUid ? undefined : countInRanges(selection),
    droppedFlags: ~changeableFlags(target.rights),
    dropsKeywords: !target.rights.includes("w"),
    teacherId: state.dependencies.config().junk.enabled ? request.user.accountId : undefined,
  });
  // RFC 4315 §3
  if (sourceUids.length === 0 || !target.rights.includes("r")) return undefined;
  const copies = formatRanges([[firstUid, firstUid + sourceUids.length - 1]]);
  return `[COPYUID ${target.uidValidity} ${formatRanges(toRanges(sourceUids))} ${copies}]`;
}

export async function copy(request: SelectedRequest): Promise<Reply> {
  const code = await transfer(request, "copyMessages");
  return ok(code ? `${code} Copied` : "Done");
}

export async function move(request: SelectedRequest): Promise<Reply> {
  request.view.checkWritable("te");
  const code = await transfer(request, "moveMessages");
  // It comes before the EXPUNGE responses (RFC 6851 §4.3).
  if (code) request.state.output.untagged(`OK ${code} Moved`);
  return ok();
}
