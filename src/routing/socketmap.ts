// Serves our domains, users and aliases to a Postfix in front (socketmap_table(5)).
import { addAbortListener } from "node:events";
import { followReturnAddress } from "../authenticity/srs.ts";
import { addressKey, formatAddress, normalizeDomain, parseAddress } from "../message/address.ts";
import { inNetworks, isLoopback } from "../message/ip.ts";
import { isPermanent } from "../message/verdict.ts";
import type { ClientConnection, Service } from "../net/service.ts";
import {
  MAX_SOCKETMAP_BYTES,
  NetstringError,
  netstring,
  readNetstring,
} from "../tables/services.ts";
import { RoutingDeferred } from "./lookups.ts";
import type { Target } from "./resolve.ts";
import type { Router, TransferDependencies } from "./router.ts";

type Dependencies = Pick<TransferDependencies, "config" | "router" | "now">;

const MAX_REQUEST_BYTES = 4096;

/** Where mail for the address ends, if we would take it from a stranger. */
async function targetsOf(router: Router, key: string): Promise<Target[] | undefined> {
  const address = parseAddress(key);
  if (!address || (await router.classOf(address)) === "other") return undefined;
  const expansion = await router.expand(address);
  if ("addresses" in expansion) return expansion.addresses;
  if (isPermanent(expansion.refusal)) return undefined;
  throw new RoutingDeferred(expansion.refusal.rule);
}

type ServedMap = (dependencies: Dependencies, key: string) => Promise<string | undefined>;

const MAPS: Record<string, ServedMap> = {
  async domains({ router }, key) {
    const domain = normalizeDomain(key);
    const kind = domain && (await router.classOf({ local: "", domain }));
    return kind === "hosted" || kind === "alias" ? domain : undefined;
  },
  async users({ router }, key) {
    const address = parseAddress(key);
    return address && router.isHosted(address)
      ? (await router.findAccount(address))?.name
      : undefined;
  },
  async aliases({ router }, key) {
    // A command or file shows as the alias's own address, so that the mail comes here for it.
    const targets = (await targetsOf(router, key)) ?? [];
    const address = parseAddress(key);
    const isAlias = address && targets.some((target) => addressKey(target) !== addressKey(address));
    return isAlias ? [...new Set(targets.map(formatAddress))].join() : undefined;
  },
  async recipients({ config, router, now }, key) {
    // The return address of mail that we forwarded is in no list, and yet it exists.
    const address = parseAddress(key);
    const meant = address && (await followReturnAddress(config(), address, now()));
    if (!meant || "refusal" in meant) return undefined;
    return meant !== address || (await targetsOf(router, key)) ? key : undefined;
  },
};

async function answer(dependencies: Dependencies, request: string): Promise<string> {
  const [, name = "", key = ""] = /^(\S+) (.*)$/s.exec(request) ?? [];
  if (!Object.hasOwn(MAPS, name)) return `PERM expected one of ${Object.keys(MAPS).join(", ")}`;
  try {
    const value = await MAPS[name]?.(dependencies, key);
    if (value === undefined) return "NOTFOUND ";
    const reply = `OK ${value}`;
    return Buffer.byteLength(reply) > MAX_SOCKETMAP_BYTES ? "TEMP the answer is too long" : reply;
  } catch (error) {
    if (error instanceof RoutingDeferred) return `TEMP ${error.verdict.text}`;
    throw error;
  }
}

export function createSocketmapService(dependencies: Dependencies): Service {
  const { config } = dependencies;

  async function serve({ connection, stopping, log }: ClientConnection): Promise<void> {
    // The protocol has no login, and its answers tell who has an account.
    const { remoteIp } = connection;
    if (!isLoopback(remoteIp) && !inNetworks(remoteIp, config().smtp.trusted_networks)) {
      log.info("socketmap client is not in smtp.trusted_networks");
      return connection.write(netstring("PERM this address may not ask"));
    }
    // Postfix asks again on a new connection, so there is nothing to finish.
    using _ = addAbortListener(stopping, () => connection.destroy());
    try {
      for (;;) {
        const request = await readNetstring(connection, MAX_REQUEST_BYTES);
        connection.write(netstring(await answer(dependencies, request)));
        await connection.drained();
      }
    } catch (error) {
      if (!(error instanceof NetstringError)) throw error;
      connection.write(netstring(`PERM ${error.message}`));
    }
  }
  return { serve, busyReply: netstring("TEMP too many connections").toString() };
}
