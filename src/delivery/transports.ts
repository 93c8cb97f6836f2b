// Finds a transport by its name, in the config as it is now.

import type { Config } from "../config/schema.ts";
import { findTransport, type TransportSettings } from "../config/sections/transports.ts";
import type { Resolver } from "../dns/resolver.ts";
import type { Logger } from "../log/logger.ts";
import type { SendingPolicy } from "../policy/sending.ts";
import type { Router } from "../routing/router.ts";
import type { Tally } from "../store/reports/tally.ts";
import type { Store } from "../store/store.ts";
import type { Tables } from "../tables/tables.ts";
import { createAliasFileTransport, createFileTransport } from "./files/transport.ts";
import { createFixedResultTransport } from "./fixed-result.ts";
import { withForwarding } from "./forwarding.ts";
import { createLmtpTransport } from "./lmtp.ts";
import { createMailboxTransport } from "./mailbox.ts";
import { createAliasCommandTransport } from "./pipe/alias-command.ts";
import { createPipeTransport } from "./pipe/transport.ts";
import { createReportReader, REPORT_READER } from "./report-reader.ts";
import { createSmtpTransport } from "./smtp/transport.ts";
import type { Transport } from "./transport.ts";
import { createWebhookTransport } from "./webhook.ts";

export interface TransportDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly tables: Tables;
  readonly router: Router;
  readonly sending: SendingPolicy;
  readonly resolver: Resolver;
  readonly tally: Tally;
  readonly log: Logger;
  readonly now: () => number;
}

export interface Transports {
  /** By the name that a Route gives. Ask anew for each delivery: a reload may have changed it. */
  get(name: string): Transport | undefined;
  /** Lets go of idle connections. */
  close(): Promise<void>;
}

function withUsualHop(transport: Transport, usual = ""): Transport {
  return {
    deliver: (delivery) => transport.deliver({ ...delivery, nextHop: delivery.nextHop || usual }),
  };
}

export function createTransports(dependencies: TransportDependencies): Transports {
  // These keep state between deliveries, so all names of one type share them.
  const mailbox = createMailboxTransport(dependencies);
  const smtp = createSmtpTransport(dependencies);
  const lmtp = createLmtpTransport(dependencies);
  const reportReader = createReportReader(dependencies);

  function build(settings: TransportSettings): Transport {
    switch (settings.type) {
      case "mailbox":
        return mailbox;
      case "smtp":
        return withUsualHop(withForwarding(dependencies, smtp), settings.next_hop);
      case "lmtp":
        return withUsualHop(lmtp, settings.next_hop);
      case "error":
      case "retry":
      case "discard":
        return withUsualHop(createFixedResultTransport(settings.type), settings.text);
      case "maildir":
      case "mbox":
        return createFileTransport(dependencies, settings);
      case "pipe":
        return createPipeTransport(dependencies, settings);
      case "webhook":
        return createWebhookTransport(dependencies, settings);
    }
  }

  return {
    get(name) {
      if (name === "alias-command") return createAliasCommandTransport(dependencies);
      if (name === "alias-file") return createAliasFileTransport(dependencies);
      if (name === REPORT_READER) return reportReader;
      const settings = findTransport(dependencies.config().transports, name);
      return settings && build(settings);
    },
    async close() {
      await Promise.all([smtp.close?.(), lmtp.close?.()]);
    },
  };
}
