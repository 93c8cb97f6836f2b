import type { Config } from "../config/schema.ts";
import type { Resolver } from "../dns/resolver.ts";
import type { Logger } from "../log/logger.ts";
import type { Router } from "../routing/router.ts";
import type { Store } from "../store/store.ts";
import { createMailboxTransport } from "./mailbox.ts";
import { createSmtpTransport } from "./smtp/transport.ts";
import type { Transport } from "./transport.ts";

export interface TransportDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly router: Router;
  readonly resolver: Resolver;
  readonly log: Logger;
  readonly now: () => number;
}

/** By the name that a Route gives. */
export type Transports = ReadonlyMap<string, Transport>;

export function createTransports(dependencies: TransportDependencies): Transports {
  return new Map([
    ["mailbox", createMailboxTransport(dependencies)],
    ["smtp", createSmtpTransport(dependencies)],
  ]);
}
