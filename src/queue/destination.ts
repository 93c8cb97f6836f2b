import type { Limits } from "../delivery/limits.ts";
import type { DeliveryResult } from "../delivery/transport.ts";
import type { QueuedMessage } from "../store/queue/entries.ts";

/** Deliveries at once to a destination that has not answered yet. */
export const INITIAL_CONCURRENCY = 5;
const FAILURES_UNTIL_DOWN = 5;
/** Fresh mail must get a real attempt now and then, however long the backlog is. */
const DOWN_FOR_MS = 60_000;
const MAX_FAILING_SENDERS = 1000;

/** Failures in a row, and the last of them. */
interface Streak {
  readonly count: number;
  readonly result: DeliveryResult;
  readonly at: number;
}

function lengthen(streak: Streak | undefined, result: DeliveryResult): Streak {
  return { count: (streak?.count ?? 0) + 1, result, at: performance.now() };
}

function resultIfDown(streak: Streak | undefined): DeliveryResult | undefined {
  if (!streak || streak.count < FAILURES_UNTIL_DOWN) return undefined;
  return performance.now() - streak.at < DOWN_FOR_MS ? streak.result : undefined;
}

/** Strangers count as one: whatever sender they claim, they get no login of their own. */
function senderOf({ internal, sender }: QueuedMessage): string | undefined {
  return internal ? sender : undefined;
}

/** How hard to press one destination. Forgotten once it has nothing due, under way or to wait for. */
export class Destination {
  active = 0;
  private window = INITIAL_CONCURRENCY;
  private failures?: Streak;
  private readonly failuresBySender = new Map<string | undefined, Streak>();
  private lastTriedAt = Number.NEGATIVE_INFINITY;

  room(limits: Limits): number {
    if (this.restMs(limits) > 0) return 0;
    return Math.max(0, Math.min(this.window, limits.concurrency) - this.active);
  }

  /** What is left of the pause after the last delivery. */
  restMs({ rateDelayMs }: Limits): number {
    return Math.max(0, this.lastTriedAt + rateDelayMs - performance.now());
  }

  /** While it is down, its backlog gets this result instead of one time-out after another. */
  resultWhileDown(message: QueuedMessage): DeliveryResult | undefined {
    return (
      resultIfDown(this.failures) ?? resultIfDown(this.failuresBySender.get(senderOf(message)))
    );
  }

  record(message: QueuedMessage, [result]: readonly DeliveryResult[]): void {
    // Every recipient was sent another way, so nothing was tried here.
    if (!result) return;
    this.lastTriedAt = performance.now();
    const sender = senderOf(message);
    if (result.unreachableForSender) {
      if (this.failuresBySender.size >= MAX_FAILING_SENDERS) this.failuresBySender.clear();
      this.failuresBySender.set(sender, lengthen(this.failuresBySender.get(sender), result));
    } else if (result.unreachable) {
      this.failures = lengthen(this.failures, result);
      this.window = INITIAL_CONCURRENCY;
    } else {
      this.failures = undefined;
      this.failuresBySender.delete(sender);
      this.window++;
    }
  }
}
