// Delivery to a user's mailbox. It only decides: the queue commits the filings, and so local
// delivery happens exactly once however often this runs.
import { parseAddress } from "../message/address.ts";
import { joinFields, makeField } from "../message/header.ts";
import { verdict } from "../message/verdict.ts";
import type { Router } from "../routing/router.ts";
import type { QueuedMessage, QueuedRecipient } from "../store/queue/entries.ts";
import type { DeliveryResult, Transport } from "./transport.ts";

export function createMailboxTransport({ router }: { readonly router: Router }): Transport {
  async function decide(
    message: QueuedMessage,
    recipient: QueuedRecipient,
  ): Promise<DeliveryResult> {
    const address = parseAddress(recipient.address);
    const account = address && (await router.findAccount(address));
    if (!account)
      return { verdict: verdict(550, "5.1.1", "No such user here", "unknown recipient") };

    // RFC 5321 §4.4, RFC 9228 §4
    const fields = [
      makeField("Return-Path", `<${message.sender}>`),
      makeField("Delivered-To", account.name),
    ];
    if (recipient.original.toLowerCase() !== account.name) {
      fields.push(makeField("X-Original-To", recipient.original));
    }
    const filing = {
      account: account.name,
      trace: joinFields(fields) + message.trace,
      specialUse: message.junk ? "\\Junk" : undefined,
    };
    return { verdict: verdict(250, "2.0.0", "Delivered to mailbox", "mailbox"), filings: [filing] };
  }

  return {
    deliver: ({ message, recipients }) =>
      Promise.all(recipients.map((recipient) => decide(message, recipient))),
  };
}
