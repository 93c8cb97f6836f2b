import type { Snapshot } from "../sql.ts";

/** How many recipients wait for a transport, held ones and those under way included. */
export async function countQueuedFor(snapshot: Snapshot, transport: string): Promise<number> {
  const prefix = `${transport}:`;
  const row = await snapshot.get<{ total: number }>(
    "SELECT count(*) AS total FROM queue_recipients WHERE substr(destination, 1, ?) = ?",
    prefix.length,
    prefix,
  );
  return row?.total ?? 0;
}
