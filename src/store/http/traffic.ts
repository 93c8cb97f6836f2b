import { DAY_MS } from "../../message/dates.ts";
import type { Snapshot, Transaction } from "../sql.ts";

export interface TrafficHour {
  readonly beganAt: number;
  received: number;
  sent: number;
  refused: number;
}

const KEPT_MS = 31 * DAY_MS;

export function listTraffic(snapshot: Snapshot, since: number): Promise<TrafficHour[]> {
  return snapshot.all(
    `SELECT began_at AS "beganAt", received, sent, refused FROM traffic
     WHERE began_at >= ? ORDER BY began_at`,
    since,
  );
}

export async function addTraffic(
  transaction: Transaction,
  hours: readonly TrafficHour[],
): Promise<void> {
  for (const { beganAt, received, sent, refused } of hours) {
    await transaction.run(
      `INSERT INTO traffic (began_at, received, sent, refused) VALUES (?, ?, ?, ?)
       ON CONFLICT (began_at) DO UPDATE SET received = traffic.received + excluded.received,
         sent = traffic.sent + excluded.sent, refused = traffic.refused + excluded.refused`,
      beganAt,
      received,
      sent,
      refused,
    );
  }
  await transaction.run("DELETE FROM traffic WHERE began_at < ?", transaction.now - KEPT_MS);
}
