import type { FlagChange } from "../../store/mail/flag-writes.ts";
import type { UidRange } from "../../store/mail/message-reads.ts";
import type { SelectedRequest } from "../state.ts";
import type { MessageFlags } from "./flag-responses.ts";

export interface ChangedFlags extends MessageFlags {
  /** Someone else had changed them, and the client has not been told. */
  readonly surprising: boolean;
  readonly previousModseq: number;
}

/** The change will not come back as an update: telling the client is up to the caller. */
export async function changeFlags(
  { state, view }: Pick<SelectedRequest, "state" | "view">,
  ranges: UidRange[],
  change: FlagChange,
): Promise<ChangedFlags[]> {
  const stored = await state.store.write("storeFlags", {
    mailboxId: view.mailboxId,
    ranges,
    change,
  });
  if (stored.modseq) view.ownModseqs.push(stored.modseq);
  return stored.rows.map(([uid, modseq, flags, keywords, previousModseq]) => {
    const surprising = modseq === stored.modseq && !view.knowsChange(previousModseq);
    return { uid, modseq, flags, keywords, surprising, previousModseq };
  });
}
