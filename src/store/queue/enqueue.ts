import { insertBody } from "../bodies/rows.ts";
import { type Filed, type Filing, fileBody } from "../mail/filing.ts";
import type { Transaction } from "../sql.ts";
import { refreshDestination } from "./destinations.ts";
import type { NewEntry, QueuedRecipient } from "./entries.ts";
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
  for (const destination of new Set(recipients.map((recipient) => recipient.destination))) {
    await refreshDestination(transaction, destination);
  }
  transaction.publish("queue");
}

/** Stores a message. `filings` go straight into mailboxes; `recipients` wait in the queue. */
export async function enqueue(
  transaction: Transaction,
  {
    message,
    body,
    recipients,
    hold,
    receipt,
    filings = [],
  }: NewEntry & { filings?: readonly Filing[] },
): Promise<Filed[]> {
  if (receipt) await insertReceipt(transaction, receipt);
  if (recipients.length === 0 && filings.length === 0) return [];
  const bodyId = await insertBody(transaction, body);
  const filed: Filed[] = [];
  for (const filing of filings) {
    filed.push(await fileBody(transaction, { id: bodyId, size: body.size }, filing));
  }
  if (recipients.length === 0) return filed;

  const { id, ...details } = message;
  await transaction.run(
    "INSERT INTO queue_messages (id, body_id, held, details) VALUES (?, ?, ?, ?)",
    id,
    bodyId,
    hold ? 1 : 0,
    JSON.stringify(details),
  );
  await insertRecipients(transaction, id, recipients);
  if (hold) await applyHold(transaction, id);
  return filed;
}
