import { FORMAT_VERSION } from "../store/format.ts";
import type { MigrationObserver } from "../store/migrations/runner.ts";
import type { Progress } from "../store/verify/verify.ts";

const TERMINAL_EVERY_MS = 200;
/** Seldom, so that cron has nothing to mail about work that is quick. */
const LOG_EVERY_MS = 60_000;

/** Shows how far long work has come, on standard error. `clear` makes room for other output. */
export function showProgress(): { progress: Progress; clear(): void } & Disposable {
  const onTerminal = process.stderr.isTTY === true;
  let shownAt = performance.now();
  const clear = (): void => {
    if (onTerminal) process.stderr.write("\r\x1b[K");
  };
  const progress: Progress = (what, done, total) => {
    if (performance.now() - shownAt < (onTerminal ? TERMINAL_EVERY_MS : LOG_EVERY_MS)) return;
    shownAt = performance.now();
    clear();
    const percent = Math.min(100, Math.floor((100 * done) / total));
    process.stderr.write(`${what}: ${percent}%${onTerminal ? "" : "\n"}`);
  };
  return { progress, clear, [Symbol.dispose]: clear };
}

/** The same for a migration of the store. */
export function showMigration(): MigrationObserver & Disposable {
  const meter = showProgress();
  let hasWaited = false;
  return {
    waiting(): void {
      if (!hasWaited) process.stderr.write("Waiting for another process to migrate the store.\n");
      hasWaited = true;
    },
    began(from): void {
      process.stderr.write(`Migrating the store from format ${from} to ${FORMAT_VERSION}.\n`);
    },
    progress: (step, percent) => meter.progress(`migrating (${step})`, percent, 100),
    ended: meter.clear,
    [Symbol.dispose]: meter.clear,
  };
}
