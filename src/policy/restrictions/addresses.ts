// Restrictions on whether an address exists, and whose it is.
import { addressKey } from "../../message/address.ts";
import { isPermanent, verdict } from "../../message/verdict.ts";
import { addressOf, type Party } from "./names.ts";
import { type Asked, isOwnDestination, mayRelay, type Outcome, object } from "./question.ts";

export async function rejectRelaying(asked: Asked, code: 454 | 554): Promise<Outcome> {
  if (await isOwnDestination(asked)) return undefined;
  const status = code === 554 ? "5.7.1" : "4.7.1";
  return { effect: "reject", verdict: verdict(code, status, "Relay access denied", asked.rule) };
}

export async function rejectUnlisted(asked: Asked, party: Party): Promise<Outcome> {
  const { router, config, now } = asked.gate;
  const given = addressOf(asked, party);
  if (!given || (await router.classOf(given)) === "other") return undefined;
  // The return address of mail that we forwarded is in no list, and yet it exists.
  const { followReturnAddress } = await import("../../authenticity/srs.ts");
  const address = await followReturnAddress(config(), given, now());
  const expansion = "refusal" in address ? address : await router.expand(address);
  if (!("refusal" in expansion)) return undefined;
  if (party === "recipient" || !isPermanent(expansion.refusal)) {
    return { effect: "reject", verdict: expansion.refusal };
  }
  return object(asked, party, [550, "5.1.0", "User unknown"]);
}

/** For a client that has not logged in. One that has is held to its own addresses by intake. */
export async function rejectOwnedSender(asked: Asked): Promise<Outcome> {
  const { router } = asked.gate;
  const sender = asked.mail?.sender;
  if (!sender || asked.peer.account) return undefined;
  const kind = await router.classOf(sender);
  if (kind !== "hosted" && kind !== "alias") return undefined;
  const expansion = await router.expand(sender);
  if ("refusal" in expansion && !isPermanent(expansion.refusal)) {
    return { effect: "reject", verdict: expansion.refusal };
  }
  for (const target of [sender, ...("refusal" in expansion ? [] : expansion.addresses)]) {
    if (await router.findAccount(target)) {
      return object(asked, "sender", [553, "5.7.1", "not logged in"]);
    }
  }
  return undefined;
}

export async function rejectUnverified(asked: Asked, party: Party): Promise<Outcome> {
  const { gate, peer, recipient, rule } = asked;
  const { domains, policy } = gate.config();
  const address = addressOf(asked, party);
  // No stranger makes us probe by trying to relay.
  if (!address || !(mayRelay(asked) || (await isOwnDestination(asked)))) return undefined;
  // This may be the other side checking the sender of our probe, and each would wait for the other.
  if (recipient && addressKey(recipient) === `postmaster@${domains[0]}`) return undefined;

  const result = await gate.verifier.verify(address, !peer.dryRun);
  if (result === "unasked") peer.dryRun?.note(rule, "a probe would decide; a dry run sends none");
  if (result === "deliverable" || result === "unasked") return undefined;
  const code = result === "undeliverable" ? policy.reject_codes[`unverified_${party}`] : 450;
  const text = result === "pending" ? "Address verification in progress" : `${result} address`;
  const status = party === "sender" ? "4.1.7" : "4.1.1";
  return object(asked, party, [code, status, text], code < 500 ? "defer_if_permit" : "reject");
}
