// What the checkers of [policy] share.
import type { Config } from "../config/schema.ts";
import { type Resolver, withCache } from "../dns/resolver.ts";
import type { Logger } from "../log/logger.ts";
import type { Router } from "../routing/router.ts";
import { Memories } from "../store/gate/recall.ts";
import type { Store } from "../store/store.ts";
import type { Tables } from "../tables/tables.ts";
import { PolicyServices } from "./delegation.ts";
import { type Probe, Verifier } from "./verifier.ts";

export interface GateDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly tables: Tables;
  readonly router: Router;
  readonly resolver: Resolver;
  readonly probe: Probe;
  readonly log: Logger;
  readonly now: () => number;
}

export interface Gate extends GateDependencies {
  readonly memories: Memories;
  readonly verifier: Verifier;
  readonly services: PolicyServices;
}

export function createGate(dependencies: GateDependencies): Gate {
  const memories = new Memories(dependencies);
  return {
    ...dependencies,
    resolver: withCache(dependencies.resolver, dependencies.now),
    memories,
    verifier: new Verifier(dependencies, memories),
    services: new PolicyServices(dependencies.config),
  };
}
