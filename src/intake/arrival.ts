import type { Logger } from "../log/logger.ts";
import type { Mail } from "../policy/checker.ts";
import type { Checks } from "../policy/checks.ts";
import type { IntakeDependencies } from "./dependencies.ts";
import { FILTER_GROWTH, type Returned } from "./filter-note.ts";
import type { MailRequest, Origin } from "./origin.ts";
import type { RecipientList } from "./recipient-list.ts";

/** What is known so far of one message on its way in. Each step of a MailTransaction adds to it. */
export interface Arrival {
  readonly dependencies: IntakeDependencies;
  readonly origin: Origin;
  readonly request: MailRequest;
  readonly checks: Checks;
  /** The same message, as the checkers see it. */
  readonly mail: Mail;
  readonly log: Logger;
  /** The recipients that were accepted, as the sender gave them. */
  readonly accepted: string[];
  readonly recipients: RecipientList;
  /** After rewriting, once the sender is admitted. */
  sender: string;
  /** Set if it comes back from a content filter. */
  returned?: Returned;
}

export function maxSize({ dependencies, origin }: Arrival): number {
  return dependencies.config().smtp.max_message_size + (origin.reinjected ? FILTER_GROWTH : 0);
}
