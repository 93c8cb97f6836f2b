// How hard the queue may press each next hop of a transport.
import type { Config } from "../config/schema.ts";
import { findTransport, INTERNAL_TRANSPORTS } from "../config/sections/transports.ts";

export interface Limits {
  readonly concurrency: number;
  readonly recipients: number;
  readonly rateDelayMs: number;
}

/** RFC 5321 §4.5.3.1.8 promises 100; half of that is what servers are used to from Postfix. */
const RECIPIENTS = 50;
/** Each of these deliveries may be a process, of which a small machine has room for few. */
const PROCESSES = 4;
const PROCESS_TYPES = ["pipe", "maildir", "mbox", ...INTERNAL_TRANSPORTS];

export function limitsOf(config: Config, name: string): Limits {
  const settings = findTransport(config.transports, name);
  const startsProcess = PROCESS_TYPES.includes(settings?.type ?? name);
  const usual = Math.min(config.delivery.concurrency, startsProcess ? PROCESSES : Infinity);
  const rateDelayMs = settings?.rate_delay ?? 0;
  return {
    concurrency: rateDelayMs > 0 ? 1 : (settings?.concurrency ?? usual),
    recipients: settings?.recipient_limit ?? RECIPIENTS,
    rateDelayMs,
  };
}
