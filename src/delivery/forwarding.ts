// What a stranger's mail needs to arrive when we send it on.
import { forwardAddress, srsSecret } from "../authenticity/srs.ts";
import type { Config } from "../config/schema.ts";
import { formatAddress, parseAddress, parseAddressKey } from "../message/address.ts";
import type { QueuedRecipient } from "../store/queue/entries.ts";
import { deliverInGroups } from "./groups.ts";
import type { Delivery, Transport } from "./transport.ts";

interface Dependencies {
  readonly config: () => Config;
  readonly now: () => number;
}

/** The domain that forwards to this recipient. Mail that we only relay has none. */
function forwardingDomain({ domains }: Config, recipient: QueuedRecipient): string | undefined {
  if (parseAddressKey(recipient.address) === parseAddressKey(recipient.original)) return undefined;
  const addressed = parseAddress(recipient.original)?.domain;
  return domains.find((domain) => domain === addressed) ?? domains[0];
}

export function withForwarding({ config, now }: Dependencies, smtp: Transport): Transport {
  async function asForwarded(delivery: Delivery, domain: string): Promise<Delivery> {
    const { message } = delivery;
    const author = parseAddress(message.sender);
    if (!author) return delivery;
    const sender = formatAddress(forwardAddress(await srsSecret(config()), author, domain, now()));
    return { ...delivery, message: { ...message, sender } };
  }

  return {
    deliver(delivery) {
      if (delivery.message.vouched) return smtp.deliver(delivery);
      return deliverInGroups(
        delivery,
        (recipient) => forwardingDomain(config(), recipient),
        async (part, domain) => smtp.deliver(domain ? await asForwarded(part, domain) : part),
      );
    },
  };
}
