// Mail that may not be sent on, and whose sender cannot be told. It waits in the queue, held.
import type { Config } from "../config/schema.ts";
import type { Logger } from "../log/logger.ts";
import type { Verdict } from "../message/verdict.ts";
import type { FollowUp, QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";
import type { Store } from "../store/store.ts";
import { newQueueId } from "./queue.ts";

/** Tells these from mail that the admin holds. `queue list` shows it as the reason. */
const HELD = "Held by the server: ";
const PAGE_SIZE = 200;

export interface Stopped {
  readonly recipient: QueuedRecipient;
  readonly reason: Verdict;
}

/** A queue entry of its own, since a hold is for a whole message. It shares the body. */
export function heldCopy(
  message: QueuedMessage,
  stopped: readonly Stopped[],
  now: number,
): FollowUp {
  const recipients = stopped.map(({ recipient, reason }) => {
    const { waiting, warned, ...fresh } = recipient;
    return { ...fresh, attempts: 0, delayReason: HELD + reason.text };
  });
  return { message: { ...message, id: newQueueId(now) }, recipients, hold: true };
}

/** Call after the commit. */
export function logHeld(log: Logger, { message, recipients }: FollowUp): void {
  const to = recipients.map(({ address }) => address);
  const reason = recipients[0]?.delayReason?.slice(HELD.length);
  log.warn({ to, reason, caused_id: message.id }, "held for the admin");
}

/** Strangers could otherwise fill the disk. What our own users sent is never removed. */
export async function expireHeld(
  { store, config, log }: { store: Store; config: () => Config; log: Logger },
  ago: (age: number) => number,
): Promise<void> {
  const { hold_time } = config().junk;
  if (hold_time === 0) return;
  let after: string | undefined;
  do {
    const page = await store.read("listQueue", { after, limit: PAGE_SIZE, onlyHeld: true });
    const ids = page
      .filter(({ message }) => !message.internal && message.arrivedAt < ago(hold_time))
      .filter(({ recipients }) => recipients.every((one) => one.delayReason?.startsWith(HELD)))
      .map(({ message }) => message.id);
    if (ids.length > 0) await store.write("changeQueued", { change: "deleted", ids });
    for (const id of ids) log.info({ queue_id: id }, "held mail expired");
    after = page.at(-1)?.message.id;
  } while (after !== undefined);
}
