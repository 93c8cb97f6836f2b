import type { ListedMessage } from "../store/queue/reads.ts";

/** The queue in which Postfix would have it. */
export function queueName({ recipients, held }: ListedMessage): string {
  if (held) return "hold";
  if (recipients.some(({ active }) => active)) return "active";
  return recipients.some(({ attempts }) => attempts > 0) ? "deferred" : "incoming";
}
