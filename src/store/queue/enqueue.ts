import { insertBody, type NewBody } from "../bodies/rows.ts";
import { countSent, readSentCount } from "../limits/sent.ts";
import { fileBody } from "../mail/filing.ts";
import { remember } from "../sieve/memories.ts";
import type { Transaction } from "../sql.ts";
import { refreshDestinations } from "./destinations.ts";
import type { Applied, Effects, FollowUp, NewEntry, QueuedRecipient } from "./entries.ts";
import { applyHold } from "./hold.ts";
import { insertReceipt } from "./receipts.ts";

/** They are due at time 0: fresh mail goes before any retry, whatever the clock does meanwhile. */
export async function insertRecipients(
  transaction: Transaction,
  messageId: string,
  recipients: readonly QueuedRecipient[],
): Promise<void> {
  for (const { position, destination, ...details } of recipients) {
    await transaction.run(
      `INSERT INTO queue_recipients
         (message_id, position, destination, domain, next_attempt_at, details)
       VALUES (?, ?, ?, ?, 0, ?)`,
      messageId,
      position,
      destination,
      details.address.slice(details.address.lastIndexOf("@") + 1),
      JSON.stringify(details),
    );
  }
  const destinations = recipients.map(({ destination }) => destination);
  await refreshDestinations(transaction, destinations);
  transaction.publish("queue");
}

async function insertEntry(
  transaction: Transaction,
  bodyId: number,
  { message, recipients, hold }: Omit<NewEntry, "body">,
): Promise<void> {
  const { id, internal, ...rest } = message;
  const details = { ...rest, vouched: internal };
  await transaction.run(
    "INSERT INTO queue_messages (id, body_id, held, details) VALUES (?, ?, ?, ?)",
    id,
    bodyId,
    hold ? 1 : 0,
    JSON.stringify(details),
  );
  await insertRecipients(transaction, id, recipients);
  if (hold) await applyHold(transaction, id);
}

type StoredBody = { readonly id: number; readonly size: number };

/** Stores each body once, when it is first needed. So mail that is discarded is never written. */
export function bodyStorer(transaction: Transaction): (body: NewBody) => Promise<StoredBody> {
  const ids = new Map<NewBody, number>();
  return async (body) => {
    const id = ids.get(body) ?? (await insertBody(transaction, body));
    ids.set(body, id);
    return { id, size: body.size };
  };
}

/** Decided in the commit, so that messages that arrive together cause one reply, within the limit. */
async function admit(
  transaction: Transaction,
  { recipients, once, charge }: FollowUp,
): Promise<"repeated" | "limit" | undefined> {
  if (charge && (await readSentCount(transaction, charge)) + charge.recipients > charge.limit) {
    return "limit";
  }
  if (recipients.length === 0 || (once && !(await remember(transaction, once)))) return "repeated";
  if (charge) await countSent(transaction, charge);
  return undefined;
}

/** `stored` gives the row of a body, or without one, that of the message's own. */
export async function applyEffects(
  transaction: Transaction,
  { filings = [], followUps = [], memories = [] }: Effects,
  stored: (body?: NewBody) => Promise<StoredBody>,
): Promise<Applied> {
  const applied: Applied = { filed: [], withheld: {} };
  for (const filing of filings) {
    applied.filed.push(await fileBody(transaction, await stored(filing.body), filing));
  }
  const keptFor = new Set<string>();
  for (const followUp of followUps) {
    const { message, body, otherwise } = followUp;
    const obstacle = await admit(transaction, followUp);
    if (!obstacle) {
      await insertEntry(transaction, (await stored(body)).id, followUp);
      continue;
    }
    applied.withheld[message.id] = obstacle;
    if (otherwise && !keptFor.has(otherwise.account)) {
      keptFor.add(otherwise.account);
      await fileBody(transaction, await stored(), otherwise);
    }
  }
  for (const memory of memories) await remember(transaction, memory, true);
  return applied;
}

/** Stores a message. `filings` go straight into mailboxes; `recipients` wait in the queue. */
export async function enqueue(
  transaction: Transaction,
  entry: NewEntry & Effects,
): Promise<Applied> {
  if (entry.receipt) await insertReceipt(transaction, entry.receipt);
  const store = bodyStorer(transaction);
  const applied = await applyEffects(transaction, entry, (body) => store(body ?? entry.body));
  if (entry.recipients.length > 0) {
    await insertEntry(transaction, (await store(entry.body)).id, entry);
  }
  return applied;
}
