import type { Snapshot } from "../sql.ts";

export async function findAccountId(snapshot: Snapshot, name: string): Promise<number | undefined> {
  return (await snapshot.get<{ id: number }>("SELECT id FROM accounts WHERE name = ?", name))?.id;
}

export { findMailbox, listMailboxes, listSubscriptions } from "./mailbox-reads.ts";
export { readMessages } from "./message-reads.ts";
