// Only a server knows its connections. So a command leaves a request among the kept values, and
// each node leaves its answer there.
import { keep } from "../kept/values.ts";
import type { Transaction } from "../sql.ts";

export const REQUEST_KIND = "connection-request";
export const REQUEST_LIFETIME_MS = 10 * 60_000;

export interface ConnectionRequest {
  readonly id: string;
  readonly account: string;
  /** The connections are to be ended, and the answer given when they are closed. */
  readonly end: boolean;
}

/** An answer is a list of these. */
export interface OpenConnection {
  readonly listener: string;
  readonly ip: string;
}

export function answerKind(requestId: string): string {
  return `connection-answer ${requestId}`;
}

export async function requestConnections(
  transaction: Transaction,
  request: ConnectionRequest,
): Promise<void> {
  const value = JSON.stringify(request);
  const expiresAt = transaction.now + REQUEST_LIFETIME_MS;
  await keep(transaction, { kind: REQUEST_KIND, name: request.id, value, expiresAt });
  transaction.publish("connection-requests");
}
