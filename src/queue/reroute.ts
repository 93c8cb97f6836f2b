// The config may have changed since a message was queued, so each attempt asks the way again.
import { type Address, formatAddress, parseAddress } from "../message/address.ts";
import { isPermanent } from "../message/verdict.ts";
import { destinationOf, isFixedDestination, type Target } from "../routing/route.ts";
import { type Router, waitingWay } from "../routing/router.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";

/** For a command or file that its alias no longer has: those that it has now, else all targets. */
async function successors(router: Router, address: Address, was: string): Promise<Target[]> {
  const expansion = await router.followAliases(address);
  if ("refusal" in expansion) return isPermanent(expansion.refusal) ? [address] : [];
  const fixed = expansion.addresses.filter(({ fixedWay }) => fixedWay);
  if (fixed.some(({ fixedWay }) => fixedWay && destinationOf(fixedWay) === was)) return [];
  return fixed.length > 0 ? fixed : expansion.addresses;
}

/** The recipients to queue in place of this one, or undefined if its route still holds. */
export async function reroute(
  router: Router,
  message: QueuedMessage,
  { requeued, ...recipient }: QueuedRecipient,
): Promise<QueuedRecipient[] | undefined> {
  const address = parseAddress(recipient.address);
  if (!address || (recipient.filtered && !requeued)) return undefined;
  const sender = message.vouched ? message.sender : undefined;
  const place = async (target: Target): Promise<QueuedRecipient> => ({
    ...recipient,
    filtered: undefined,
    address: formatAddress(target),
    destination: destinationOf(await router.route(target, sender)),
  });
  const ifChanged = (next: QueuedRecipient[]): QueuedRecipient[] | undefined => {
    const stays = next.some(
      (one) => one.address === recipient.address && one.destination === recipient.destination,
    );
    return stays || next.length === 0 ? undefined : next;
  };

  if (isFixedDestination(recipient.destination)) {
    const targets = await successors(router, address, recipient.destination);
    return ifChanged(await Promise.all(targets.map(place)));
  }

  const route = await router.route(address, sender);
  const hasNoPlace =
    route.class === "alias" ||
    (route.transport === "mailbox" && !(await router.findAccount(address)));
  const unexpanded = [{ ...recipient, destination: destinationOf(route) }];
  if (!requeued && !hasNoPlace) return ifChanged(unexpanded);

  // It may have become an alias.
  const expansion = await (requeued ? router.expand(address) : router.followAliases(address));
  if ("refusal" in expansion && !isPermanent(expansion.refusal)) {
    const destination = destinationOf(waitingWay(expansion.refusal));
    return ifChanged([{ ...recipient, requeued, destination }]);
  }
  const next =
    "refusal" in expansion ? unexpanded : await Promise.all(expansion.addresses.map(place));
  return requeued ? next : ifChanged(next);
}
