import type { QueuedMessage, QueuedRecipient } from "./entries.ts";

export interface RecipientRow {
  readonly position: number;
  readonly destination: string;
  readonly details: string;
}

export function toMessage(id: string, details: string): QueuedMessage {
  return { ...(JSON.parse(details) as QueuedMessage), id };
}

export function toRecipient({ position, destination, details }: RecipientRow): QueuedRecipient {
  return { ...(JSON.parse(details) as QueuedRecipient), position, destination };
}
