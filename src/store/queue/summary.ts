import type { Snapshot } from "../sql.ts";
import { toMessage } from "./rows.ts";

export interface QueueSummary {
  readonly waiting: number;
  readonly held: number;
  /** Of the oldest message that is not on hold. */
  readonly oldestArrivedAt?: number;
}

export async function summarizeQueue(snapshot: Snapshot, _: undefined): Promise<QueueSummary> {
  const counts = new Map(
    await snapshot.values<[number, number]>(
      "SELECT held, COUNT(*) FROM queue_messages GROUP BY held",
    ),
  );
  const oldest = await snapshot.get<{ id: string; details: string }>(
    "SELECT id, details FROM queue_messages WHERE held = 0 ORDER BY id LIMIT 1",
  );
  return {
    waiting: counts.get(0) ?? 0,
    held: counts.get(1) ?? 0,
    oldestArrivedAt: oldest && toMessage(oldest.id, oldest.details).arrivedAt,
  };
}
