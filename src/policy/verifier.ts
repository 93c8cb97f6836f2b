// Whether an address can take mail, learnt by asking the server that its mail would go to.

import { withDeadline } from "../base/pool.ts";
import type { Config } from "../config/schema.ts";
import { findTransport } from "../config/sections/transports.ts";
import type { Logger } from "../log/logger.ts";
import { type Address, addressKey, formatAddress } from "../message/address.ts";
import { formatVerdict, isPermanent, isSuccess, type Verdict } from "../message/verdict.ts";
import { destinationOf, type Route } from "../routing/route.ts";
import type { Router } from "../routing/router.ts";
import type { Memories } from "../store/gate/recall.ts";

/** Goes as far as RCPT. */
export type Probe = (route: Route) => Promise<Verdict>;

/** `unverified`: no one could say. `pending`: the probe is under way. `unasked`: a dry run. */
export type Verification = "deliverable" | "undeliverable" | "unverified" | "pending" | "unasked";

const MAX_PROBES = 20;
/** A server that is down, or that greylists us, is left alone for this long. */
const UNVERIFIED_TIME_MS = 5 * 60_000;

interface Dependencies {
  readonly config: () => Config;
  readonly router: Router;
  readonly probe: Probe;
  readonly log: Logger;
}

function meaningOf(verdict: Verdict): Verification {
  if (isSuccess(verdict)) return "deliverable";
  return isPermanent(verdict) ? "undeliverable" : "unverified";
}

export class Verifier {
  private readonly underWay = new Map<string, Promise<Verification>>();

  constructor(
    private readonly dependencies: Dependencies,
    private readonly memories: Memories,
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
    const known = await this.memories.recall("verified", key);
    if (known) return known.value as Verification;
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
    this.memories.remember("verified", key, lifetime, result);
    return result;
  }
}
