import type { Store } from "../store/store.ts";

/** Each step is a commit, so that new mail is taken between them however long the backlog is. */
const RECIPIENTS_PER_STEP = 500;

/** Makes the waiting mail due now, all or one domain's, and returns for how many recipients. */
export async function flushQueue(store: Store, domain?: string): Promise<number> {
  let total = 0;
  let after: string | undefined = "";
  while (after !== undefined) {
    const step: { recipients: number; last?: string } = await store.write("flushStep", {
      domain,
      after,
      limit: RECIPIENTS_PER_STEP,
    });
    total += step.recipients;
    after = step.last;
  }
  return total;
}
