// What a stranger's mail needs to arrive when we send it on.

import { readDkimKeys } from "../authenticity/dkim-keys.ts";
import { signingGeneration } from "../authenticity/dkim-rotation.ts";
import { forwardAddress, srsSecret } from "../authenticity/srs.ts";
import type { Config } from "../config/schema.ts";
import { formatAddress, parseAddress, parseAddressKey } from "../message/address.ts";
import { parseHeader } from "../message/header.ts";
import type { Router } from "../routing/router.ts";
import type { KeptStore } from "../store/kept/shelf.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";
import { contentOf, type LocalDependencies } from "./content.ts";
import { deliverInGroups } from "./groups.ts";
import { withCleanLines } from "./smtp/content.ts";
import { goesToFilter } from "./smtp/xforward.ts";
import type { Delivery, Transport } from "./transport.ts";

type Dependencies = LocalDependencies & { readonly store: KeptStore; readonly router: Router };

/** The domain that forwards to this recipient. Mail that we only relay has none. */
async function forwardingDomain(
  { domains }: Config,
  router: Router,
  recipient: QueuedRecipient,
): Promise<string | undefined> {
  const address = parseAddress(recipient.address);
  const isRewritten = parseAddressKey(recipient.address) !== parseAddressKey(recipient.original);
  // No stranger can name such an address, so a rule or a milter has added it.
  const isAdded = !isRewritten && address && (await router.classOf(address)) === "other";
  if (!isRewritten && !isAdded) return undefined;
  const addressed = parseAddress(recipient.original)?.domain;
  return domains.find((domain) => domain === addressed) ?? domains[0];
}

export function withForwarding(
  { config, store, router, now }: Dependencies,
  smtp: Transport,
): Transport {
  async function returnAddress(sender: string, domain: string): Promise<string> {
    const address = parseAddress(sender);
    if (!address) return sender;
    return formatAddress(forwardAddress(await srsSecret(config()), address, domain, now()));
  }

  /** Empty for mail that we did not check ourselves, of which we have nothing to attest. */
  async function seal(delivery: Delivery, domain: string): Promise<string> {
    const results = parseHeader(delivery.message.trace).find(
      ({ name }) => name === "authentication-results",
    );
    if (!results) return "";
    // Few verifiers of ARC know any other kind of key.
    const keys = await readDkimKeys(config(), domain, await signingGeneration(store, domain));
    const key = keys.find(({ algorithm }) => algorithm === "rsa");
    if (!key) return "";
    const { sealMessage } = await import("../authenticity/sealing.ts");
    return sealMessage(key, results, withCleanLines(contentOf(store.bodies, delivery)), now());
  }

  async function asForwarded(delivery: Delivery, domain: string): Promise<Delivery> {
    const { message } = delivery;
    const sender = await returnAddress(message.sender, domain);
    const trace = (await seal(delivery, domain)) + message.trace;
    return { ...delivery, message: { ...message, sender, trace } };
  }

  return {
    async deliver(delivery) {
      const { vouched, isProbe } = delivery.message;
      if (vouched || isProbe || goesToFilter(delivery)) return smtp.deliver(delivery);
      const domains = new Map<QueuedRecipient, string | undefined>();
      for (const recipient of delivery.recipients) {
        domains.set(recipient, await forwardingDomain(config(), router, recipient));
      }
      return deliverInGroups(
        delivery,
        (recipient) => domains.get(recipient),
        async (part, domain) => smtp.deliver(domain ? await asForwarded(part, domain) : part),
      );
    },
  };
}
