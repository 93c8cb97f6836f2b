// The nodes that share a store, and what becomes of the leases of one that dies. Times here are the
// database's, so no node's own clock can make another look dead.
import type { Snapshot, Transaction } from "../sql.ts";
import { releaseLeases } from "./lease.ts";

export const HEARTBEAT_MS = 5000;
export const DEAD_AFTER_MS = 30_000;
/** A longer gap between a node's beats may have been the database's, and so everyone's. */
const STEADY_MS = 3 * HEARTBEAT_MS;

export const nodeTables: string[] = [
  `CREATE TABLE nodes (
    name TEXT PRIMARY KEY,
    seen_at INTEGER NOT NULL,
    steady_since INTEGER NOT NULL
  )`,
];

export async function listLiveNodes(snapshot: Snapshot, _: undefined): Promise<string[]> {
  const select = `SELECT name FROM nodes WHERE seen_at > ${snapshot.dialect.clock} - ? ORDER BY name`;
  return (await snapshot.values<[string]>(select, DEAD_AFTER_MS)).flat();
}

/** Every node, alive or not, that has a lease or may get one. */
export async function listLeaseHolders(snapshot: Snapshot): Promise<string[]> {
  const rows = await snapshot.values<[string]>(
    "SELECT name FROM nodes UNION SELECT leased_by FROM queue_recipients WHERE leased_by IS NOT NULL",
  );
  return rows.flat();
}

/** Makes due again what `node` has leased, and tells the others. */
export async function removeNode(transaction: Transaction, node: string): Promise<void> {
  await releaseLeases(transaction, node);
  await transaction.run("DELETE FROM nodes WHERE name = ?", node);
  transaction.publish("queue");
}

/**
 * Notes that `node` is alive, and returns the dead nodes whose work it has set free. Only a node that
 * has been in touch for a while judges others: after an outage, all of them look dead at first.
 */
export async function recordHeartbeat(transaction: Transaction, node: string): Promise<string[]> {
  const { clock } = transaction.dialect;
  const own = await transaction.get<{ steadyMs: number }>(
    `INSERT INTO nodes (name, seen_at, steady_since) VALUES (?, ${clock}, ${clock})
     ON CONFLICT (name) DO UPDATE SET seen_at = excluded.seen_at, steady_since =
       CASE WHEN excluded.seen_at - nodes.seen_at > ? THEN excluded.seen_at ELSE nodes.steady_since END
     RETURNING seen_at - steady_since AS "steadyMs"`,
    node,
    STEADY_MS,
  );
  if (!own || own.steadyMs < STEADY_MS) return [];

  const live = new Set(await listLiveNodes(transaction, undefined));
  const dead = (await listLeaseHolders(transaction)).filter((name) => !live.has(name));
  for (const name of dead) await removeNode(transaction, name);
  return dead;
}
