// Taking a new message into the server's care.
import type { Logger } from "../log/logger.ts";
import type { NewEntry } from "../store/queue/entries.ts";
import type { QueueDependencies } from "./dependencies.ts";
import { decideOutcome, logOutcomes, type Outcome } from "./outcome.ts";

/** More local recipients than this would keep the sender waiting, so the rest are queued. */
const MAX_FILED_AT_ONCE = 50;

/** The local deliveries that need nothing but filing. Deciding them changes nothing. */
async function decideFilings(
  { transports, config, now }: QueueDependencies,
  { message, body, recipients }: NewEntry,
  log: Logger,
): Promise<Outcome[]> {
  // Limits on the mailbox transport are the scheduler's to keep.
  if (config().transports.mailbox) return [];
  const local = recipients
    .filter(({ destination }) => destination === "mailbox:")
    .slice(0, MAX_FILED_AT_ONCE);
  const abandon = new AbortController().signal;
  const delivery = { message, body, nextHop: "", recipients: local, log, abandon };
  // Whatever goes wrong here goes wrong again in the queue, which knows what to do about it.
  const results = await transports
    .get("mailbox")
    ?.deliver(delivery)
    .catch(() => []);
  return local
    .flatMap((recipient, index) => {
      const result = results?.[index];
      return result ? decideOutcome(config().queue, message, recipient, result, now()) : [];
    })
    .filter(({ state, report }) => state === "delivered" && !report);
}

/**
 * Resolves once the message is synced. Plain local deliveries are filed by that same commit and
 * never enter the queue, which saves them a second sync. `facts` are for the log.
 */
export async function acceptEntry(
  dependencies: QueueDependencies,
  entry: NewEntry,
  log: Logger,
  facts: object = {},
): Promise<void> {
  const { message, body, recipients } = entry;
  const outcomes = entry.hold || message.verp ? [] : await decideFilings(dependencies, entry, log);
  const done = new Set(outcomes.map(({ recipient }) => recipient.position));
  const filed = await dependencies.store.write("enqueue", {
    ...entry,
    recipients: recipients.filter(({ position }) => !done.has(position)),
    filings: outcomes.flatMap(({ result }) => result.filings ?? []),
  });
  const counts = { recipients: recipients.length, size: body.size };
  log.info(
    { from: message.sender, ...facts, ...counts, held: entry.hold || undefined },
    "accepted",
  );
  logOutcomes(log, outcomes, filed);
}
