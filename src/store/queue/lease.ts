import { verpSender } from "../../message/address.ts";
import type { BodyContent } from "../bodies/rows.ts";
import type { SqlValue, Transaction } from "../sql.ts";
import { refreshDestination, refreshDestinations } from "./destinations.ts";
import { type Job, leaseKey, transportOf } from "./entries.ts";
import { type RecipientRow, toMessage, toRecipient } from "./rows.ts";

export interface LeaseRequest {
  readonly node: string;
  /** How many jobs the node can start in all. */
  readonly room: number;
  /** The same for each destination that it is working on. */
  readonly roomAt: ReadonlyMap<string, number>;
  /** By the name of the transport, and for any other. */
  readonly allowances: ReadonlyMap<string, Allowance>;
  readonly otherAllowance: Allowance;
}

export interface Allowance {
  /** Jobs for a destination that the node is not working on yet. */
  readonly room: number;
  /** In one job. */
  readonly recipients: number;
}

async function leaseJob(
  transaction: Transaction,
  node: string,
  destination: string,
  maxRecipients: number,
): Promise<Job | undefined> {
  const due = await transaction.get<BodyContent & { id: string; details: string }>(
    `SELECT queue_messages.id, details, size, file, data
     FROM queue_messages
     JOIN bodies ON bodies.id = queue_messages.body_id
     LEFT JOIN body_data ON body_data.body_id = bodies.id
     WHERE queue_messages.id = (
       SELECT message_id FROM queue_recipients WHERE destination = ? AND next_attempt_at <= ?
       ORDER BY next_attempt_at LIMIT 1 ${transaction.dialect.skipLocked})`,
    destination,
    transaction.now,
  );
  if (!due) return undefined;

  const { id, details, ...body } = due;
  const message = toMessage(id, details);
  // The `+ 0` keeps the planner on the primary key, off the index of a long backlog.
  const rows = await transaction.all<RecipientRow>(
    `SELECT position, destination, details FROM queue_recipients
     WHERE message_id = ? AND destination = ? AND next_attempt_at + 0 <= ?
     ORDER BY position LIMIT ? ${transaction.dialect.skipLocked}`,
    id,
    destination,
    transaction.now,
    maxRecipients,
  );
  const waiting = rows.map(toRecipient);
  const verp = waiting[0]?.forFilter ? undefined : message.verp;
  const recipients = verp ? waiting.slice(0, 1) : waiting;
  for (const { position } of recipients) {
    await transaction.run(
      `UPDATE queue_recipients SET next_attempt_at = NULL, leased_by = ?
       WHERE message_id = ? AND position = ?`,
      node,
      id,
      position,
    );
  }
  const sender = verp
    ? verpSender(message.sender, recipients[0]?.original ?? "", verp)
    : message.sender;
  return { message: { ...message, sender }, body, destination, recipients };
}

/** Leases what is due and has room. `nextAttemptAt` is the first attempt that is not yet due. */
export async function leaseDueJobs(
  transaction: Transaction,
  { node, room, roomAt, allowances, otherAllowance }: LeaseRequest,
): Promise<{ jobs: Job[]; nextAttemptAt?: number }> {
  const due = await transaction.values<[string]>(
    `SELECT destination FROM queue_destinations WHERE next_attempt_at <= ?
     ORDER BY next_attempt_at LIMIT ?`,
    transaction.now,
    room + roomAt.size,
  );
  const jobs: Job[] = [];
  for (const [destination] of due) {
    const allowance = allowances.get(transportOf(destination)) ?? otherAllowance;
    const wanted = Math.min(roomAt.get(destination) ?? allowance.room, room - jobs.length);
    for (let leased = 0; leased < wanted; leased++) {
      const job = await leaseJob(transaction, node, destination, allowance.recipients);
      if (!job) break;
      jobs.push(job);
    }
    if (wanted > 0) await refreshDestination(transaction, destination);
  }
  const next = await transaction.get<{ at: number | null }>(
    "SELECT min(next_attempt_at) AS at FROM queue_destinations WHERE next_attempt_at > ?",
    transaction.now,
  );
  return { jobs, nextAttemptAt: next?.at ?? undefined };
}

async function release(
  transaction: Transaction,
  condition: string,
  ...parameters: SqlValue[]
): Promise<void> {
  const destinations = await transaction.values<[string]>(
    `UPDATE queue_recipients
     SET next_attempt_at = (SELECT 0 FROM queue_messages WHERE id = message_id AND held = 0),
       leased_by = NULL
     WHERE ${condition} RETURNING destination`,
    ...parameters,
  );
  await refreshDestinations(transaction, destinations.flat());
}

/** Makes due again all that `node` has leased. */
export function releaseLeases(transaction: Transaction, node: string): Promise<void> {
  return release(transaction, "leased_by = ?", node);
}

/**
 * Makes due again what `node` has leased but is not working on: what it had when it last stopped, or
 * what it was given by a commit that it took for failed. `underWay` has `leaseKey`s.
 */
export async function releaseStrayLeases(
  transaction: Transaction,
  { node, underWay }: { node: string; underWay: ReadonlySet<string> },
): Promise<void> {
  const leased = await transaction.values<[string, number]>(
    "SELECT message_id, position FROM queue_recipients WHERE leased_by = ?",
    node,
  );
  for (const key of leased) {
    if (underWay.has(leaseKey(...key))) continue;
    await release(transaction, "message_id = ? AND position = ?", ...key);
  }
}
