// Who may send, and to whom. These refusals stand outside the checkers, so no list can lift them.
import { followReturnAddress } from "../authenticity/srs.ts";
import { type Address, formatAddress } from "../message/address.ts";
import type { RecipientDsn } from "../message/dsn-parameters.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import { refuseIfFull } from "../policy/full-mailboxes.ts";
import { type Arrival, maxSize } from "./arrival.ts";
import { isOurs } from "./origin.ts";
import { noSpace, tooLarge } from "./refusals.ts";

export async function admitSender(arrival: Arrival): Promise<Verdict> {
  const { store, router } = arrival.dependencies;
  const config = arrival.dependencies.config();
  const { sender, declaredSize = 0 } = arrival.request;
  const { account } = arrival.origin;

  if (declaredSize > maxSize(arrival)) return tooLarge(config);
  if (account && sender && !(await router.owns(account, sender))) {
    const text = `Sender <${arrival.sender}> is not owned by ${account.name}`;
    return verdict(553, "5.7.1", text, "sender ownership");
  }
  if ((await store.freeSpace()) < config.store.min_free_space + declaredSize) {
    return noSpace(config.locate("store", "min_free_space"));
  }
  if (sender && !arrival.origin.reinjected) {
    arrival.sender = formatAddress(await router.rewriter.canonical(sender, "sender"));
  }
  const refusal = await arrival.checks.ask((checker) => checker.mail?.(arrival.mail));
  return refusal ?? verdict(250, "2.1.0", "Sender OK", "sender");
}

export async function admitRecipient(
  arrival: Arrival,
  address: Address,
  dsn: RecipientDsn,
): Promise<Verdict> {
  const { router } = arrival.dependencies;
  const config = arrival.dependencies.config();

  // A dropped file cannot come back with the rest, as an SMTP client does.
  if (arrival.accepted.length >= config.smtp.max_recipients && arrival.origin.uid === undefined) {
    return verdict(452, "4.5.3", "Too many recipients", config.locate("smtp", "max_recipients"));
  }
  const early = await arrival.checks.ask((checker) => checker.beforeRcpt?.(arrival.mail, address));
  if (early) return early;
  if (!isOurs(arrival.origin) && (await router.classOf(address)) === "other") {
    return verdict(554, "5.7.1", "Relay access denied", config.locate("domains"));
  }
  if (arrival.origin.byLmtp && !router.isHosted(address)) {
    return verdict(554, "5.7.1", "Relay access denied", config.locate("listen", "lmtp"));
  }
  const meant = await followReturnAddress(config, address, arrival.dependencies.now());
  if ("refusal" in meant) return meant.refusal;
  const expansion = await router.expand(meant);
  if ("refusal" in expansion) return expansion.refusal;
  if (!isOurs(arrival.origin) && (await router.passesOnRouting(address, expansion.addresses))) {
    return verdict(554, "5.7.1", "Relay access denied", "sender-specified routing");
  }
  // A dropped file was accepted when `sendmail` returned, and a filter's mail on its way there.
  if (arrival.origin.uid === undefined && !arrival.origin.reinjected) {
    const { declaredSize } = arrival.request;
    const full = await refuseIfFull(arrival.dependencies, expansion.addresses, declaredSize);
    if (full) return full;
  }
  const refusal = await arrival.checks.ask((checker) => checker.rcpt?.(arrival.mail, address));
  if (refusal) return refusal;

  const ownSender = isOurs(arrival.origin) ? arrival.sender : undefined;
  await arrival.recipients.add(address, expansion.addresses, dsn, ownSender);
  arrival.accepted.push(formatAddress(address));
  return verdict(250, "2.1.5", "Recipient OK", "recipient");
}
