import type { TrafficKind } from "../../log/counters.ts";
import type { TrafficHour } from "../../store/history.ts";
import type { Store } from "../../store/store.ts";

export const HOUR_MS = 3_600_000;
/** A crash loses this much of the graph. */
const SAVE_AFTER_MS = 5 * 60_000;

/** The counts behind the graph. It writes only when something was counted. */
export class Traffic {
  private readonly unsaved = new Map<number, TrafficHour>();
  private timer?: Timer;
  private saving = Promise.resolve();
  private closed = false;

  constructor(
    private readonly store: Store,
    private readonly now: () => number,
  ) {}

  add(kind: TrafficKind): void {
    if (this.closed) return;
    const beganAt = Math.floor(this.now() / HOUR_MS) * HOUR_MS;
    const hour = this.unsaved.get(beganAt) ?? { beganAt, received: 0, sent: 0, refused: 0 };
    hour[kind]++;
    this.unsaved.set(beganAt, hour);
    this.timer ??= setTimeout(() => this.save(), SAVE_AFTER_MS).unref();
  }

  /** An hour may come twice: as it was saved, and with what has happened since. */
  async since(time: number): Promise<TrafficHour[]> {
    await this.saving;
    const unsaved = [...this.unsaved.values()].filter(({ beganAt }) => beganAt >= time);
    return [...(await this.store.read("listTraffic", time)), ...unsaved];
  }

  async close(): Promise<void> {
    this.closed = true;
    this.save();
    await this.saving;
  }

  private save(): void {
    const hours = [...this.unsaved.values()];
    this.unsaved.clear();
    clearTimeout(this.timer);
    this.timer = undefined;
    // The health check reports a store that cannot write.
    if (hours.length > 0) this.saving = this.store.write("addTraffic", hours).catch(() => {});
  }
}
