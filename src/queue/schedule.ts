// When a failed attempt is repeated, reported or given up (RFC 5321 §4.5.4.1).
import type { Config } from "../config/schema.ts";
import type { QueuedMessage } from "../store/queue/entries.ts";

type QueueSettings = Config["queue"];

/** Waits vary by this share, so that mail which failed together is not retried together. */
const JITTER = 0.2;

export function hasExpired(settings: QueueSettings, message: QueuedMessage, now: number): boolean {
  return now - message.arrivedAt >= settings.lifetime;
}

export function isLate(settings: QueueSettings, message: QueuedMessage, now: number): boolean {
  return settings.delay_warning > 0 && now - message.arrivedAt >= settings.delay_warning;
}

/** `attempts` includes the one that just failed. `random` is between 0 and 1. */
export function retryWait(settings: QueueSettings, attempts: number, random: number): number {
  const wait = Math.min(settings.first_retry * 2 ** (attempts - 1), settings.longest_retry);
  return Math.round(wait * (1 - JITTER * random));
}
