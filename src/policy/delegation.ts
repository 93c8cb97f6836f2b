// The client side of Postfix's policy delegation protocol (SMTPD_POLICY_README).

import { Pool } from "../base/pool.ts";
import type { PolicyService } from "../config/policy/service.ts";
import type { Config } from "../config/schema.ts";
import { errorText, type Logger } from "../log/logger.ts";
import type { Connection } from "../net/connection.ts";
import { connectToFilter } from "./filter-connection.ts";

export type Attributes = Readonly<Record<string, string | number | undefined>>;

const MAX_CONNECTIONS = 16;
const MAX_LINE_LENGTH = 4096;
const MAX_LINES = 100;

function formatRequest(attributes: Attributes): string {
  // A line break in a client's words would start an attribute of the client's choice.
  const lines = Object.entries(attributes).map(
    ([name, value = ""]) => `${name}=${String(value).replace(/[\x00-\x1f\x7f]/g, "?")}\n`,
  );
  return `${lines.join("")}\n`;
}

async function exchange(connection: Connection, request: string): Promise<string> {
  if (connection.hasInput) throw new Error("the server spoke out of turn");
  connection.write(request);
  let action = "";
  for (let count = 0; count < MAX_LINES; count++) {
    const line = (await connection.readLine(MAX_LINE_LENGTH)).toString();
    if (line.startsWith("action=")) action = line.slice("action=".length).trim();
    if (line !== "") continue;
    if (action === "") break;
    return action;
  }
  throw new Error("the reply has no action");
}

export class PolicyServices {
  /** After a reload, the old pools' connections end by being idle. */
  private readonly pools = new WeakMap<PolicyService, Pool<Connection>>();

  constructor(private readonly config: () => Config) {}

  /** An action as in access(5): the service's, or if it fails, its default one. */
  async ask(service: PolicyService, attributes: Attributes, log: Logger): Promise<string> {
    const request = formatRequest({ ...attributes, policy_context: service.context });
    for (let tries = 1; ; tries++) {
      try {
        return await this.poolFor(service).use((connection) => {
          connection.timeoutMs = service.timeoutMs;
          return exchange(connection, request);
        });
      } catch (error) {
        if (tries < service.tries) continue;
        log.warn({ service: service.name, error: errorText(error) }, "a policy service failed");
        return service.defaultAction;
      }
    }
  }

  private poolFor(service: PolicyService): Pool<Connection> {
    const { place, timeoutMs } = service;
    const pool =
      this.pools.get(service) ??
      new Pool<Connection>({
        connectors: [() => connectToFilter(this.config(), place, timeoutMs)],
        timeoutMs,
        size: MAX_CONNECTIONS,
        destroy: (connection) => connection.destroy(),
      });
    this.pools.set(service, pool);
    return pool;
  }
}
