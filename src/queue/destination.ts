import type { DeliveryResult } from "../delivery/transport.ts";

/** Deliveries at once to a destination that has not answered yet. */
export const INITIAL_CONCURRENCY = 5;
const FAILURES_UNTIL_DOWN = 5;
/** Fresh mail must get a real attempt now and then, however long the backlog is. */
const DOWN_FOR_MS = 60_000;

/** How hard to press one destination. Forgotten once it has nothing due or under way. */
export class Destination {
  active = 0;
  private window = INITIAL_CONCURRENCY;
  private failures = 0;
  private lastFailure?: { result: DeliveryResult; at: number };

  room(limit: number): number {
    return Math.max(0, Math.min(this.window, limit) - this.active);
  }

  /** While it is down, its backlog gets this result instead of one time-out after another. */
  get foregoneResult(): DeliveryResult | undefined {
    const { lastFailure } = this;
    if (!lastFailure || this.failures < FAILURES_UNTIL_DOWN) return undefined;
    return performance.now() - lastFailure.at < DOWN_FOR_MS ? lastFailure.result : undefined;
  }

  record([result]: readonly DeliveryResult[]): void {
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
