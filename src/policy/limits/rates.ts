const MINUTE_MS = 60_000;
const MAX_CLIENTS = 20_000;

/** Counts events for each client, in minutes that start with the client's first event. */
export class Rates {
  /** Oldest first. */
  private readonly minutes = new Map<string, { start: number; count: number }>();

  constructor(private readonly now: () => number) {}

  get size(): number {
    return this.minutes.size;
  }

  /** Counts one event, and gives how many there are beyond `limit`. A limit of 0 is none. */
  excess(client: string, limit: number): number {
    if (limit === 0) return 0;
    const now = this.now();
    let minute = this.minutes.get(client);
    // A clock that is set back must not stretch the minute.
    if (!minute || Math.abs(now - minute.start) >= MINUTE_MS) {
      this.minutes.delete(client);
      this.forgetOld(now);
      minute = { start: now, count: 0 };
      this.minutes.set(client, minute);
    }
    return Math.max(0, ++minute.count - limit);
  }

  private forgetOld(now: number): void {
    for (const [client, { start }] of this.minutes) {
      if (now - start < MINUTE_MS && this.minutes.size < MAX_CLIENTS) return;
      this.minutes.delete(client);
    }
  }
}
