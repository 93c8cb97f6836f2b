// The one contract of every way out of the queue.
import type { Logger } from "../log/logger.ts";
import type { Verdict } from "../message/verdict.ts";
import type { BodyContent } from "../store/bodies/rows.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";
import type { PlannedEffects } from "./effects.ts";

export interface Delivery {
  readonly message: QueuedMessage;
  /** What is sent is `message.trace` followed by this. */
  readonly body: BodyContent;
  readonly nextHop: string;
  readonly recipients: readonly QueuedRecipient[];
  /** Carries the queue id. */
  readonly log: Logger;
  /** Fires when the server can wait no longer: give up at once, with a temporary result. */
  readonly abandon: AbortSignal;
}

/** Its effects are for the queue to commit together with retiring the recipient. */
export interface DeliveryResult extends PlannedEffects {
  /** 2xx is delivered, 4xx is tried again, 5xx goes back to the sender. */
  readonly verdict: Verdict;
  /** The server that decided, and its own words, for the report to the sender. */
  readonly remote?: { readonly host: string; readonly reply: string };
  /** The next server took over the duty to send DSNs (RFC 3461 §5.2.1). */
  readonly passedDsnOn?: boolean;
  /** Handed to a program that is not known to be the final one. */
  readonly relayed?: boolean;
  /** The destination as a whole could not be reached, so other mail for it would fare no better. */
  readonly unreachable?: boolean;
  /** Overrides that: the fault may lie in a login that other senders do not use. */
  readonly unreachableForSender?: boolean;
  /** The account whose own script refuses the message. */
  readonly rejectedBy?: string;
}

export interface Transport {
  /** One result for each recipient, in order. If it throws, all are tried again later. */
  deliver(delivery: Delivery): Promise<DeliveryResult[]>;
  /** Lets go of idle connections. */
  close?(): Promise<void>;
}
