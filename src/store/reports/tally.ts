// Gathers the counts for outgoing reports, so that no message waits for them to be written.
import { errorText, type Logger } from "../../log/logger.ts";
import { DAY_MS } from "../../message/dates.ts";
import type { Store } from "../store.ts";
import type { OwedKey, ReportKind } from "./tables.ts";

/** A crash loses the counts of this long. */
const GATHER_MS = 60_000;
const MAX_GATHERED = 1000;

interface Dependencies {
  readonly store: Store;
  readonly log: Logger;
  readonly now: () => number;
}

export class Tally implements AsyncDisposable {
  private readonly gathered = new Map<string, OwedKey & { details: string; total: number }>();
  private timer?: Timer;

  constructor(private readonly dependencies: Dependencies) {}

  count(kind: ReportKind, domain: string, row: object): void {
    const day = Math.floor(this.dependencies.now() / DAY_MS);
    const details = JSON.stringify(row);
    const key = `${day} ${kind} ${domain} ${details}`;
    const total = (this.gathered.get(key)?.total ?? 0) + 1;
    this.gathered.set(key, { day, kind, domain, details, total });
    if (this.gathered.size >= MAX_GATHERED) void this.flush();
    else this.timer ??= setTimeout(() => void this.flush(), GATHER_MS).unref();
  }

  /** Never throws. */
  async flush(): Promise<void> {
    const { store, log } = this.dependencies;
    clearTimeout(this.timer);
    this.timer = undefined;
    const counts = [...this.gathered.values()];
    this.gathered.clear();
    if (counts.length === 0) return;
    await store.write("addReportCounts", counts).catch((error: unknown) => {
      log.error({ error: errorText(error) }, "cannot keep the counts for reports");
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.flush();
  }
}
