import { setImmediate } from "node:timers/promises";

const SLICE_MS = 10;

/** One task's share of the event loop. Awaiting what is ready already lets nobody else run. */
export class TimeSlice {
  private startedAt = performance.now();

  constructor(private readonly lengthMs = SLICE_MS) {}

  get isOver(): boolean {
    return performance.now() - this.startedAt > this.lengthMs;
  }

  /** For a task that has just waited for something else. */
  restart(): void {
    this.startedAt = performance.now();
  }

  async pass(): Promise<void> {
    await setImmediate();
    this.restart();
  }
}

/** Lets others run while a reader works on items that are at hand without any waiting. */
export async function* inTimeSlices<Item>(
  items: AsyncIterable<Item> | Iterable<Item>,
): AsyncGenerator<Item> {
  const slice = new TimeSlice();
  for await (const item of items) {
    if (slice.isOver) await slice.pass();
    yield item;
  }
}
