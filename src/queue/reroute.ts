// The config may have changed since a message was queued, so each attempt asks the way again.
import { formatAddress, parseAddress } from "../message/address.ts";
import { destinationOf, type Router } from "../routing/router.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";

/** The recipients to queue in place of this one, or undefined if its route still holds. */
export async function reroute(
  router: Router,
  { requeued, ...recipient }: QueuedRecipient,
): Promise<QueuedRecipient[] | undefined> {
  const address = parseAddress(recipient.address);
  if (!address) return undefined;
  const route = await router.route(address);
  if (!requeued && (route.transport !== "mailbox" || (await router.findAccount(address)))) {
    const destination = destinationOf(route);
    return destination === recipient.destination ? undefined : [{ ...recipient, destination }];
  }

  // It was requeued or has no mailbox, and may have become an alias.
  const expansion = await router.expand(address);
  if ("refusal" in expansion) return requeued ? [recipient] : undefined;
  return Promise.all(
    expansion.addresses.map(async (target) => ({
      ...recipient,
      address: formatAddress(target),
      destination: destinationOf(await router.route(target)),
    })),
  );
}
