import type { QueuedMessage, QueuedRecipient } from "./entries.ts";

export interface RecipientRow {
  readonly position: number;
  readonly destination: string;
  readonly details: string;
}

export function toMessage(id: string, details: string): QueuedMessage {
  const { vouched, ...message } = JSON.parse(details) as QueuedMessage & { vouched: boolean };
  return { ...message, internal: vouched, id };
}

export function toRecipient({ position, destination, details }: RecipientRow): QueuedRecipient {
  return { ...(JSON.parse(details) as QueuedRecipient), position, destination };
}
