// Migrates the store at start, and keeps the log and systemd informed.
import type { Logger } from "../log/logger.ts";
import { FORMAT_VERSION } from "../store/format.ts";
import { migrateStore, type StorePlace } from "../store/migrations/check.ts";
import { openNotifySocket } from "./notify.ts";

const REPORT_EVERY_MS = 5000;
/** From each report. One statement, or the commit, can take minutes on an SD card. */
const START_TIMEOUT_USEC = 30 * 60 * 1e6;

/** `stop` ends it at the next batch, and leaves the store as it was. */
export async function migrateAtStart(
  place: StorePlace,
  log: Logger,
  stop?: AbortSignal,
): Promise<void> {
  using systemd = await openNotifySocket().catch(() => undefined);
  let beganAt = performance.now();
  let reportedAt = Number.NEGATIVE_INFINITY;
  function report(fields: object, message: string, status = message): void {
    reportedAt = performance.now();
    log.info(fields, message);
    systemd?.send(`EXTEND_TIMEOUT_USEC=${START_TIMEOUT_USEC}\nSTATUS=${status}`);
  }
  function isDue(): boolean {
    stop?.throwIfAborted();
    return performance.now() - reportedAt >= REPORT_EVERY_MS;
  }

  await migrateStore(place, {
    waiting(): void {
      if (isDue()) report({}, "waiting for another process to migrate the store");
    },
    began(from): void {
      beganAt = performance.now();
      report({ from, to: FORMAT_VERSION }, "migrating the store");
    },
    progress(step, percent): void {
      if (isDue()) report({ step, percent }, "still migrating", `migrating the store: ${percent}%`);
    },
    ended(): void {
      const seconds = Math.round(performance.now() - beganAt) / 1000;
      report({ format: FORMAT_VERSION, seconds }, "migrated the store", "");
    },
  });
}
