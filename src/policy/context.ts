// What the checkers of [policy] share: policy services, address verification and caches.

import { errorText } from "../base/errors.ts";
import { Pool, withDeadline } from "../base/pool.ts";
import type { PolicyService } from "../config/restrictions.ts";
import type { Config } from "../config/schema.ts";
import { findTransport } from "../config/sections/transports.ts";
import { withCache } from "../dns/resolver.ts";
import type { Logger } from "../log/logger.ts";
import { type Address, addressKey, formatAddress } from "../message/address.ts";
import { formatVerdict, isPermanent, isSuccess, type Verdict } from "../message/verdict.ts";
import type { Connection } from "../net/connection.ts";
import { destinationOf, type Route } from "../routing/resolve.ts";
import type { TransferDependencies } from "../routing/router.ts";
import { KeyValueStore } from "../store/key-value-store.ts";
import { connectToFilter } from "./checker.ts";

// The client side of Postfix's policy delegation protocol (SMTPD_POLICY_README).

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

class PolicyServices {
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

// Whether an address can take mail, learnt by asking the server that its mail would go to.

/** `unverified`: no one could say. `pending`: the probe is under way. `unasked`: a dry run. */
type Verification = "deliverable" | "undeliverable" | "unverified" | "pending" | "unasked";

const MAX_PROBES = 20;
/** A server that is down, or that greylists us, is left alone for this long. */
const UNVERIFIED_TIME_MS = 5 * 60_000;

interface PolicyDependencies extends TransferDependencies {
  /** Goes as far as RCPT. */
  readonly probe: (route: Route) => Promise<Verdict>;
}

function meaningOf(verdict: Verdict): Verification {
  if (isSuccess(verdict)) return "deliverable";
  return isPermanent(verdict) ? "undeliverable" : "unverified";
}

class Verifier {
  private readonly underWay = new Map<string, Promise<Verification>>();

  constructor(
    private readonly dependencies: PolicyDependencies,
    private readonly results: KeyValueStore<Verification>,
  ) {}

  async verify(address: Address, mayProbe: boolean): Promise<Verification> {
    const { router, config } = this.dependencies;
    const expansion = await router.expand(address);
    if ("refusal" in expansion) return meaningOf(expansion.refusal);
    // A list exists, whatever has become of its members.
    const [target, ...others] = expansion.addresses;
    if (!target || others.length > 0) return "deliverable";
    const route = await router.route(target);
    const type = findTransport(config().transports, route.transport)?.type;
    if (type === "retry") return "unverified";
    if (type !== "smtp" && type !== "lmtp") return "deliverable";

    const key = `${addressKey(target)} ${destinationOf(route)}`;
    const known = await this.results.getUnexpired(key, this.dependencies.now());
    if (known) return known.value;
    if (!mayProbe) return "unasked";
    if (!this.underWay.has(key) && this.underWay.size >= MAX_PROBES) return "pending";
    const probing =
      this.underWay.get(key) ?? this.probe(key, route).finally(() => this.underWay.delete(key));
    this.underWay.set(key, probing);
    return withDeadline(probing, config().policy.verify.wait).catch(() => "pending" as const);
  }

  private async probe(key: string, route: Route): Promise<Verification> {
    const { probe, config, log } = this.dependencies;
    const verdict = await probe(route);
    const result = meaningOf(verdict);
    const address = formatAddress(route.recipient);
    log.info({ address, result, reply: formatVerdict(verdict) }, "probed");
    const { positive_time, negative_time } = config().policy.verify;
    const failureTime = isPermanent(verdict) ? negative_time : UNVERIFIED_TIME_MS;
    const lifetime = isSuccess(verdict) ? positive_time : Math.min(failureTime, negative_time);
    this.results.setInBackground(key, result, { now: this.dependencies.now(), lifetime });
    return result;
  }
}

export interface PolicyContext extends PolicyDependencies {
  /** Clients that passed screening, as "allowed" if an allow list named them. */
  readonly screened: KeyValueStore<string>;
  /** First attempts that were put off, and the sources that came back. */
  readonly greylisted: KeyValueStore<string>;
  readonly retried: KeyValueStore<string>;
  readonly verifier: Verifier;
  readonly services: PolicyServices;
}

export function createPolicyContext(dependencies: PolicyDependencies): PolicyContext {
  const { store, log } = dependencies;
  return {
    ...dependencies,
    resolver: withCache(dependencies.resolver, dependencies.now),
    screened: new KeyValueStore(store, "screened", log),
    greylisted: new KeyValueStore(store, "greylisted", log),
    retried: new KeyValueStore(store, "retried", log),
    verifier: new Verifier(dependencies, new KeyValueStore(store, "verified", log)),
    services: new PolicyServices(dependencies.config),
  };
}
