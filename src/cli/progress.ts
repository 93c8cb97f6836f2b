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
