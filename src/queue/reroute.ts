// The config may have changed since a message was queued, so each attempt asks the way again.
import { REPORT_READER } from "../delivery/report-reader.ts";
import { type Address, addressKey, formatAddress, parseAddress } from "../message/address.ts";
import { isPermanent } from "../message/verdict.ts";
import { destinationOf, isFixedDestination, type Target } from "../routing/route.ts";
import { type Router, retryTransport } from "../routing/router.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";
import type { QueueDependencies } from "./dependencies.ts";

/** For a command or file that its alias no longer has: those that it has now, else all targets. */
async function successors(router: Router, address: Address, was: string): Promise<Target[]> {
  const expansion = await router.followAliases(address);
  if ("refusal" in expansion) return isPermanent(expansion.refusal) ? [address] : [];
  const fixed = expansion.addresses.filter(({ fixedTransport }) => fixedTransport);
  if (fixed.some(({ fixedTransport }) => fixedTransport && destinationOf(fixedTransport) === was))
    return [];
  return fixed.length > 0 ? fixed : expansion.addresses;
}

/** The recipients to queue in place of this one, or undefined if its route still holds. */
export async function reroute(
  { router, config }: Pick<QueueDependencies, "router" | "config">,
  message: QueuedMessage,
  recipient: QueuedRecipient,
): Promise<QueuedRecipient[] | undefined> {
  const { filtered, forFilter, ...unpinned } = recipient;
  if (filtered && !recipient.requeued) return undefined;
  if (recipient.destination === `${REPORT_READER}:`) return undefined;
  const filter = forFilter && config().filters.after_queue;
  if (filter) return [{ ...recipient, requeued: undefined, destination: destinationOf(filter) }];
  const next = await findRoutes(router, message, unpinned);
  // The pin has to come off even where the route leads the same way.
  return next ?? (filtered ? [unpinned] : undefined);
}

async function findRoutes(
  router: Router,
  message: QueuedMessage,
  { requeued, unexpanded, ...recipient }: QueuedRecipient,
): Promise<QueuedRecipient[] | undefined> {
  const address = parseAddress(recipient.address);
  if (!address) return undefined;
  const sender = message.internal ? message.sender : undefined;
  const place = async (target: Target): Promise<QueuedRecipient> => ({
    ...recipient,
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
  const asItIs = [{ ...recipient, destination: destinationOf(route) }];
  if (!requeued && !hasNoPlace) return ifChanged(asItIs);

  // It may have become an alias.
  const expansion = await (requeued ? router.expand(address) : router.followAliases(address));
  if ("refusal" in expansion && !isPermanent(expansion.refusal)) {
    const destination = destinationOf(retryTransport(expansion.refusal));
    return ifChanged([{ ...recipient, requeued, unexpanded, destination }]);
  }
  const targets = "refusal" in expansion ? undefined : expansion.addresses;
  // With alice -> [alice, bob], bob was given his copy when the alias was first followed.
  const isItself = (target: Target): boolean =>
    !target.fixedTransport && addressKey(target) === addressKey(address);
  const isEnd = !targets || (requeued && !unexpanded && targets.some(isItself));
  const next = isEnd ? asItIs : await Promise.all(targets.map(place));
  return requeued ? next : ifChanged(next);
}
