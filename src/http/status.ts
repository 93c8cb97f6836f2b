// The state of the server, for the metrics, the API and the page alike.
import { version } from "../../package.json";
import type { QueueSummary } from "../store/queue/summary.ts";
import type { HealthChecks, HttpDependencies } from "./dependencies.ts";

export interface Status {
  readonly version: string;
  readonly checks: HealthChecks;
  /** These three are absent while the store cannot say, which `checks` then shows. */
  readonly queue?: QueueSummary;
  readonly mailboxBytes?: number;
  readonly freeBytes?: number;
  readonly connections: Record<string, number>;
}

export function isHealthy(checks: HealthChecks): boolean {
  return Object.values(checks).every((check) => check.ok);
}

export async function readStatus(dependencies: HttpDependencies): Promise<Status> {
  const { store, checkHealth, listening } = dependencies;
  const unknown = (): undefined => undefined;
  const [checks, queue, usages, freeBytes] = await Promise.all([
    checkHealth(),
    store.read("summarizeQueue", undefined).catch(unknown),
    store.read("listUsage", 0).catch(unknown),
    store.freeSpace().catch(unknown),
  ]);
  const connections: Record<string, number> = {};
  for (const { name, clientCount } of listening()) {
    connections[name] = (connections[name] ?? 0) + clientCount;
  }
  const mailboxBytes = usages?.reduce((sum, { bytes }) => sum + bytes, 0);
  return { version, checks, queue, mailboxBytes, freeBytes, connections };
}
