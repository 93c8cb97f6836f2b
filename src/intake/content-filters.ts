// Sends a message that is ready for its commit through the content filters. A filter gives it back
// on the `reinject` listener.
import type { Config } from "../config/schema.ts";
import { findTransport } from "../config/sections/transports.ts";
import { withCleanLines } from "../delivery/smtp/content.ts";
import { isPositive, type Reply, Session, statusOf, TIMEOUTS } from "../delivery/smtp/session.ts";
import { envelopeCommands, forwardClient } from "../delivery/smtp/transaction.ts";
import { contentOf, DeliveryFailure } from "../delivery/transport.ts";
import { withDotsStuffed } from "../message/line-ends.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import { ConnectionError } from "../net/connection.ts";
import { connectToFilter, defaultAnswer } from "../policy/checker.ts";
import { asForFilter } from "../queue/filter-note.ts";
import { destinationOf } from "../routing/resolve.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import { type NewEntry, type QueuedRecipient, transportOf } from "../store/queue/entries.ts";
import type { Arrival } from "./arrival.ts";

type BeforeQueue = NonNullable<Config["filters"]["before_queue"]>;

/** Aliases are followed on the way back in. To follow them twice could deliver twice. */
function asGiven({ recipients }: NewEntry): QueuedRecipient[] {
  const oneEach = new Map(recipients.map((recipient) => [recipient.original, recipient]));
  return [...oneEach.values()].map((recipient) => ({ ...recipient, address: recipient.original }));
}

/** The first refusal, or the reply to the content. */
async function converse(session: Session, bodies: BodyFiles, entry: NewEntry): Promise<Reply> {
  const { body } = entry;
  const message = asForFilter(entry.message, entry);
  const size = message.trace.length + body.size;
  const commands = envelopeCommands(session, message, asGiven(entry), size);
  await forwardClient(session, message);
  // The client has been told that each recipient is taken, so it is all of them or none.
  for (const command of [commands.mail, ...commands.rcpts]) {
    const reply = await session.ask(command);
    if (!isPositive(reply)) return reply;
  }
  const toData = await session.ask("DATA");
  if (toData.code >= 400) return toData;
  if (toData.code !== 354) {
    throw new ConnectionError("closed", `it answered DATA with ${toData.code}`);
  }

  const content = withCleanLines(contentOf(bodies, { message, body }));
  for await (const chunk of withDotsStuffed(content)) {
    session.connection.write(chunk);
    await session.connection.drained();
  }
  return session.ask(".", "end of data");
}

async function askFilter(
  config: Config,
  { address, timeout }: BeforeQueue,
  bodies: BodyFiles,
  entry: NewEntry,
): Promise<Reply> {
  const connection = await connectToFilter(config, address, timeout);
  const timeouts = { ...TIMEOUTS, greeting: timeout, command: timeout };
  const session = new Session(connection, { host: address.name, ip: "", port: 0 }, timeouts);
  try {
    await session.readGreeting();
    await session.hello(config.hostname);
    const reply = await converse(session, bodies, entry);
    if (reply.code >= 300 && reply.code < 400) throw new ConnectionError("closed", "stray reply");
    void session.quit();
    return reply;
  } catch (error) {
    connection.destroy();
    throw error;
  }
}

/** Gives the verdict for the client, or if the filter has failed and may, the entry to commit. */
export async function filterBeforeQueue(
  { dependencies, checks, log }: Arrival,
  entry: NewEntry,
): Promise<Verdict | NewEntry> {
  const config = dependencies.config();
  const { dryRun } = checks.peer;
  const settings = config.filters.before_queue;
  if (!settings || !isToBeFiltered(entry)) return entry;
  const rule = config.locate("filters", "before_queue");
  const filter = settings.address.name;
  if (dryRun) {
    dryRun.note(rule, `the filter at ${filter} is not asked in a dry run`);
    return entry;
  }
  try {
    const reply = await askFilter(config, settings, dependencies.store.bodies, entry);
    const text = reply.lines.map((line) => line.replace(/^\d\.\d+\.\d+ ?/, "")).join("\n");
    if (isPositive(reply)) log.info({ filter, reply: text }, "taken by the filter");
    return verdict(isPositive(reply) ? 250 : reply.code, statusOf(reply), text, rule);
  } catch (error) {
    if (!(error instanceof ConnectionError || error instanceof DeliveryFailure)) throw error;
    log.warn({ filter, error: error.message }, "a filter failed");
    const { refusal, actions } = defaultAnswer(settings.default_action, rule);
    return refusal ?? { ...entry, hold: entry.hold || actions !== undefined };
  }
}

/** Mail that a rule has discarded, or has sent to a filter of its own, is not. */
function isToBeFiltered({ recipients }: NewEntry): boolean {
  return recipients.length > 0 && !recipients.some(({ filtered }) => filtered);
}

function toFilter(entry: NewEntry, destination: string): NewEntry {
  const pinned = { destination, filtered: true, forFilter: true, unexpanded: true };
  return { ...entry, recipients: asGiven(entry).map((recipient) => ({ ...recipient, ...pinned })) };
}

export function filterAfterQueue(config: Config, entry: NewEntry): NewEntry {
  const way = config.filters.after_queue;
  return way && isToBeFiltered(entry) ? toFilter(entry, destinationOf(way)) : entry;
}

/** A rule's FILTER names a content filter if the mail has a way back, and else only a route. */
export function filterByRule(config: Config, entry: NewEntry): NewEntry {
  const [first] = entry.recipients;
  if (!first?.filtered) return entry;
  const type = findTransport(config.transports, transportOf(first.destination))?.type;
  const canReinject = (type === "smtp" || type === "lmtp") && !!config.listen.reinject?.length;
  return canReinject || type === "pipe" ? toFilter(entry, first.destination) : entry;
}
