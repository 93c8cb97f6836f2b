// Delivery to a user's mailbox. It only decides: the queue commits the filings and all else that
// Sieve asks for, and so local delivery happens exactly once however often this runs.

import type { Config } from "../config/schema.ts";
import { asSeenBy } from "../junk/rating.ts";
import { parseAddress } from "../message/address.ts";
import { joinFields, makeField } from "../message/header.ts";
import { verdict } from "../message/verdict.ts";
import type { SendingPolicy } from "../policy/sending.ts";
import type { Router } from "../routing/router.ts";
import { Mail } from "../sieve/mail/mail.ts";
import { Sieve } from "../sieve/sieve.ts";
import type { Filing } from "../store/mail/filing.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";
import type { Store } from "../store/store.ts";
import { sieveResult } from "./sieve-result.ts";
import type { Delivery, DeliveryResult, Transport } from "./transport.ts";

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly router: Router;
  readonly sending: SendingPolicy;
  readonly now: () => number;
}

/** Where the message goes without Sieve. `original` is the address that its sender used. */
export function plainFiling(account: string, message: QueuedMessage, original: string): Filing {
  // RFC 5321 §4.4, RFC 9228 §4
  const fields = [
    makeField("Return-Path", `<${message.sender}>`),
    makeField("Delivered-To", account),
  ];
  if (original.toLowerCase() !== account) fields.push(makeField("X-Original-To", original));
  const trace = joinFields(fields) + message.trace;
  return { account, trace, specialUse: message.junk ? "\\Junk" : undefined };
}

export function createMailboxTransport(dependencies: Dependencies): Transport {
  const { router, store, sending } = dependencies;
  const sieve = new Sieve(dependencies);

  async function decide(
    { message, body }: Delivery,
    recipient: QueuedRecipient,
  ): Promise<DeliveryResult> {
    const address = parseAddress(recipient.address);
    const account = address && (await router.findAccount(address));
    if (!account) {
      return { verdict: verdict(550, "5.1.1", "No such user here", "unknown recipient") };
    }

    const seen = asSeenBy(account.name, message);
    const filing = plainFiling(account.name, seen, recipient.original);
    let mail: Mail | undefined;
    const plan = await sieve.plan({
      user: account.name,
      envelope: {
        from: message.sender,
        to: recipient.address,
        originalTo: recipient.original,
        auth: message.client?.user,
      },
      junk: seen.junk,
      junkScore: seen.junkScore,
      maySend: (request) => sending.decide({ ...request, account: account.name, cause: seen }),
      async openMail(): Promise<Mail> {
        const stream = (start?: number, end?: number): AsyncIterable<Buffer> =>
          store.bodies.stream(body, start, end);
        mail = await Mail.open({ trace: filing.trace, size: body.size, stream });
        return mail;
      },
    });
    if (plan && mail) return sieveResult(plan, { message: seen, mail, filing });
    return { verdict: verdict(250, "2.0.0", "Delivered to mailbox", "mailbox"), filings: [filing] };
  }

  return {
    deliver: (delivery) =>
      Promise.all(delivery.recipients.map((recipient) => decide(delivery, recipient))),
  };
}
