// Asks the sending policy about each recipient outside that a stranger's mail has been led to.
import { asSeenBy } from "../junk/rating.ts";
import { parseAddress } from "../message/address.ts";
import { formatVerdict, type Verdict } from "../message/verdict.ts";
import { standingOf } from "../policy/standing.ts";
import { heldCopy, type Stopped } from "../queue/held.ts";
import { isFixedDestination } from "../routing/resolve.ts";
import type { NewEntry, QueuedRecipient } from "../store/queue/entries.ts";
import type { Arrival } from "./arrival.ts";

const SENDERS = { srs: "an SRS sender", null: "the null sender", unchanged: "its own sender" };

async function findForwards(arrival: Arrival, entry: NewEntry): Promise<QueuedRecipient[]> {
  const forwards: QueuedRecipient[] = [];
  for (const recipient of entry.recipients) {
    // What goes to a content filter is asked about when it has come back.
    const { destination, forFilter } = recipient;
    if (destination === "mailbox:" || forFilter || isFixedDestination(destination)) continue;
    const address = parseAddress(recipient.address);
    if (address && (await arrival.dependencies.sending.isOutside(address))) {
      forwards.push(recipient);
    }
  }
  return forwards;
}

async function explainStanding(arrival: Arrival, entry: NewEntry, sent: string[]): Promise<void> {
  const { dryRun } = arrival.checks.peer;
  if (!dryRun) return;
  const { forgery, forwardAs } = await standingOf(entry.message, arrival.dependencies.config());
  if (forgery) dryRun.note("forged sender", `no report or reply goes to the sender: ${forgery}`);
  if (forwardAs && sent.length > 0) {
    dryRun.note("forwarding", `forwarded to ${sent.join(", ")} with ${SENDERS[forwardAs]}`);
  }
}

/**
 * The entry without the recipients that it may not go to, for whom it is held. If nobody is left,
 * and the client still waits, it is refused.
 */
export async function reviewForwards(
  arrival: Arrival,
  entry: NewEntry,
): Promise<NewEntry | Verdict> {
  const { router, sending, now } = arrival.dependencies;
  const { message } = entry;
  if (message.internal || entry.hold) return entry;

  const stopped = new Map<QueuedRecipient, Stopped>();
  const sent: string[] = [];
  const byAlias = Map.groupBy(await findForwards(arrival, entry), ({ original }) => original);
  for (const [original, recipients] of byAlias) {
    // If it is a user's own address that forwards, that user's filter has the say.
    const address = parseAddress(original);
    const account = address && (await router.findAccount(address));
    const cause = account ? asSeenBy(account.name, message) : message;
    const to = recipients.map((recipient) => recipient.address);
    const { refusal } = await sending.decide({ kind: "forward", recipients: to, cause });
    if (!refusal) {
      sent.push(...to);
      continue;
    }
    for (const recipient of recipients) stopped.set(recipient, { recipient, reason: refusal });
    const reason = { reply: formatVerdict(refusal), rule: refusal.rule };
    arrival.log.info({ kind: "forward", to, ...reason }, "not sent");
    arrival.checks.peer.dryRun?.note(
      refusal.rule,
      `not forwarded to ${to.join(", ")}: ${refusal.text}`,
    );
  }
  await explainStanding(arrival, entry, sent);

  const [first] = stopped.values();
  if (!first) return entry;
  const recipients = entry.recipients.filter((recipient) => !stopped.has(recipient));
  if (recipients.length === 0 && !entry.wasAccepted) return first.reason;
  return { ...entry, recipients, held: heldCopy(message, [...stopped.values()], now()) };
}
