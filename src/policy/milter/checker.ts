import type { Config } from "../../config/schema.ts";
import { type ClientName, findClientName } from "../../dns/client-lookups.ts";
import type { Resolver } from "../../dns/resolver.ts";
import type { Router } from "../../routing/router.ts";
import type { Store } from "../../store/store.ts";
import type { Checker, Peer, Stages } from "../checker.ts";
import { Milter } from "./milter.ts";

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly router: Router;
  readonly resolver: Resolver;
}

const SOURCES = { mx: "smtp", submission: "submission", lmtp: "lmtp", drop: "sendmail" };

function nameOf(resolver: Resolver, { role, ip, givenName }: Peer): Promise<ClientName> {
  if (role === "drop") return Promise.resolve({ confirmed: "localhost", isUncertain: false });
  return givenName ? Promise.resolve(givenName) : findClientName(resolver, ip);
}

/** Stages for each milter, so that each sees the message as the one before has left it. */
export function createMilterChecker(dependencies: Dependencies): Checker {
  return (peer) => {
    const config = dependencies.config();
    let name: Promise<ClientName> | undefined;
    const clientName = (): Promise<ClientName> => (name ??= nameOf(dependencies.resolver, peer));
    return config.milters.flatMap((settings, index): Stages[] => {
      if (!settings.sources.some((source) => source === SOURCES[peer.role])) return [];
      const rule = config.locate("milters", index);
      const { dryRun } = peer;
      if (!dryRun) {
        return [new Milter({ ...dependencies, config, clientName }, settings, rule, peer)];
      }
      const text = `the milter at ${settings.address.name} is not asked in a dry run`;
      return [{ mail: () => void dryRun.note(rule, text) }];
    });
  };
}
