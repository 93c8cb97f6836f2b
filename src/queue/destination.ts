import type { Limits } from "../delivery/limits.ts";
import type { DeliveryResult } from "../delivery/transport.ts";

/** Deliveries at once to a destination that has not answered yet. */
export const INITIAL_CONCURRENCY = 5;
const FAILURES_UNTIL_DOWN = 5;
/** Fresh mail must get a real attempt now and then, however long the backlog is. */
const DOWN_FOR_MS = 60_000;

/** How hard to press one destination. Forgotten once it has nothing due, under way or to wait for. */
export class Destination {
  active = 0;
  private window = INITIAL_CONCURRENCY;
  private failures = 0;
  private lastFailure?: { result: DeliveryResult; at: number };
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
  get foregoneResult(): DeliveryResult | undefined {
    const { lastFailure } = this;
    if (!lastFailure || this.failures < FAILURES_UNTIL_DOWN) return undefined;
    return performance.now() - lastFailure.at < DOWN_FOR_MS ? lastFailure.result : undefined;
  }

  record([result]: readonly DeliveryResult[]): void {
    this.lastTriedAt = performance.now();
    if (result?.unreachable) {
      this.failures++;
      this.lastFailure = { result, at: performance.now() };
      this.window = INITIAL_CONCURRENCY;
    } else {
      this.failures = 0;
      this.window++;
    }
  }
}
