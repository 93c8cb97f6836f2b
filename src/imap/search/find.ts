import { readBatches } from "../selected/batches.ts";
import type { MailboxView } from "../selected/view.ts";
import type { ImapState } from "../state.ts";
import { toRanges } from "../syntax/sequence-set.ts";
import { type Criterion, decide, decideByFlags, detailNeeded } from "./criterion.ts";

/** With the most keys that a search may have, this many messages still take only a moment. */
const MESSAGES_PER_STEP = 100;

/** The numbers of the messages that match, ascending. */
export async function findMatches(
  state: ImapState,
  view: MailboxView,
  criterion: Criterion,
): Promise<number[]> {
  const pace = (): Promise<void> => state.output.pace();
  const matches: number[] = [];
  const undecided: number[] = [];
  for await (const messages of readBatches(state, view, view.numbering.all, "flags")) {
    for (const message of messages) {
      const verdict = decideByFlags(criterion, message);
      if (verdict !== false) (verdict ? matches : undecided).push(message.number);
      if (message.number % MESSAGES_PER_STEP === 0) await pace();
    }
  }

  const detail = detailNeeded(criterion);
  for await (const messages of readBatches(state, view, toRanges(undecided), detail)) {
    for (const message of messages) {
      if (await decide(criterion, message, pace)) matches.push(message.number);
      await pace();
    }
  }
  return matches.sort((one, other) => one - other);
}
