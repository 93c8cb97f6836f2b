import { errorText } from "../log/logger.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";
import { temporary } from "./smtp/results.ts";
import type { Delivery, DeliveryResult } from "./transport.ts";

export const ABANDONED = temporary("4.3.2", "The server was stopping", "shutdown");
export const LOCAL_PROBLEM = temporary("4.3.0", "Local problem, to be tried again", "local error");

/**
 * One delivery after another, to the recipients that share a key. Never throws: a fault with one
 * group must not have those before it delivered again.
 */
export async function deliverInGroups<Key>(
  delivery: Delivery,
  keyOf: (recipient: QueuedRecipient) => Key,
  deliver: (part: Delivery, key: Key) => Promise<DeliveryResult[]>,
): Promise<DeliveryResult[]> {
  const { abandon, log } = delivery;
  const results = new Map<QueuedRecipient, DeliveryResult | undefined>();
  for (const [key, recipients] of Map.groupBy(delivery.recipients, keyOf)) {
    if (abandon.aborted) break;
    try {
      const own = await deliver({ ...delivery, recipients }, key);
      for (const [index, recipient] of recipients.entries()) results.set(recipient, own[index]);
    } catch (error) {
      if (abandon.aborted) break;
      log.error({ error: errorText(error) }, "delivery failed for a local reason");
    }
  }
  const otherwise = abandon.aborted ? ABANDONED : LOCAL_PROBLEM;
  return delivery.recipients.map((recipient) => results.get(recipient) ?? otherwise);
}

export function deliverToEach(
  delivery: Delivery,
  deliver: (part: Delivery, recipient: QueuedRecipient) => Promise<DeliveryResult>,
): Promise<DeliveryResult[]> {
  return deliverInGroups(
    delivery,
    (recipient) => recipient,
    async (part, recipient) => [await deliver(part, recipient)],
  );
}
