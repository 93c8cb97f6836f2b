// RFC 3501 §6.4.6
import type { FlagChange } from "../../store/mail/flag-writes.ts";
import { ok, type Reply } from "../reply.ts";
import { WRITE_BATCH_SIZE } from "../selected/batches.ts";
import { changeFlags } from "../selected/change-flags.ts";
import { sendFlags } from "../selected/flag-responses.ts";
import type { SelectedRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { readFlags } from "../syntax/flags.ts";
import { readSequenceSet } from "../syntax/sequence-set.ts";

function readMode(reader: CommandReader): FlagChange["mode"] {
  if (reader.take("+")) return "add";
  return reader.take("-") ? "remove" : "replace";
}

export async function store(request: SelectedRequest): Promise<Reply> {
  const { state, reader, view, byUid } = request;
  const set = readSequenceSet(reader.space());
  const mode = readMode(reader.space());
  reader.expect("FLAGS");
  const silent = reader.take(".SILENT");
  const change = { mode, ...(await readFlags(reader.space())) };
  reader.end();
  const selection = view.numbering.select(set, byUid);
  view.checkWritable();

  // Messages that another session has expunged are passed over (RFC 2180 §4.2).
  for (const ranges of view.numbering.batches(selection, WRITE_BATCH_SIZE)) {
    for (const message of await changeFlags(request, ranges, change)) {
      if (!silent || message.surprising) sendFlags(state.output, view, message, byUid || silent);
    }
    await state.output.pace();
  }
  return ok();
}
