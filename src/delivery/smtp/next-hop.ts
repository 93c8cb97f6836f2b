// What a next hop stands for: the MX hosts of a domain, or a relay with its login.
import type { Config } from "../../config/schema.ts";
import { parseRelayHost, type RelayHost } from "../../config/sections/delivery.ts";
import { parseAddress } from "../../message/address.ts";
import { type LookupDependencies, Lookups, misconfigured } from "../../routing/lookups.ts";
import { AddressResolver } from "../../routing/resolve.ts";
import type { Found } from "../../tables/table.ts";
import type { Delivery } from "../transport.ts";
import type { Login } from "./login.ts";

/** A server that the admin chose, so that what is wrong with it never bounces mail. */
export interface Relay extends RelayHost {
  readonly login?: Login;
  /** It is `relay_host`, which `relay_tls` is about. */
  readonly isDefault: boolean;
}

export interface Hop {
  /** As written. Without `relay`, a domain or an address literal. */
  readonly name: string;
  readonly relay?: Relay;
}

const SERVICES = new Map([
  ["smtp", "25"],
  ["submission", "587"],
  ["submissions", "465"],
  ["smtps", "465"],
]);

function readLogin({ value, rule }: Found): Login {
  const [, user, password] = /^([^:\0]+):([^\0]+)$/s.exec(value) ?? [];
  if (!user || !password) throw misconfigured(rule, "The login for the relay is not valid");
  return { user, password };
}

function readRelay(name: string, { delivery }: Config): RelayHost {
  const numbered = name.replace(/(?<=:)[a-z]+$/, (service) => SERVICES.get(service) ?? service);
  const withPort = /:\d+$/.test(numbered) ? numbered : `${numbered}:${delivery.mx_port}`;
  const relay = name === "" ? delivery.relay_host : parseRelayHost(withPort);
  if (!relay) throw misconfigured("next hop", "The next hop is not a valid host and port");
  return relay;
}

/** What a table may call the relay that was written as `name`, the most exact first. */
export function relayKeys(name: string, { host, port, lookUpMx }: RelayHost): string[] {
  const written = lookUpMx ? host : `[${host}]`;
  return [name, `${written}:${port}`, written, host].filter(Boolean);
}

/** A sender's own login goes to that sender's own relay, and to no other server. */
async function findLogin(
  dependencies: LookupDependencies,
  { message, nextHop }: Delivery,
  keys: readonly string[],
): Promise<Login | undefined> {
  const tables = dependencies.config().routing.relay_login_maps;
  if (tables.length === 0) return undefined;
  const addressResolver = new AddressResolver(dependencies);
  const isOwnRelay =
    message.internal &&
    nextHop === ((await addressResolver.senderRelay(message.sender))?.value ?? "");
  const own = isOwnRelay
    ? await addressResolver.bySender("relay_login_maps", message.sender)
    : undefined;
  const entry = own ?? (await new Lookups(dependencies).first(tables, keys));
  return entry && readLogin(entry);
}

/** In the order in which they are tried. Throws RoutingDeferred. */
export async function findHops(
  dependencies: LookupDependencies,
  delivery: Delivery,
): Promise<Hop[]> {
  const config = dependencies.config();
  const { nextHop, recipients } = delivery;
  if (recipients.some(({ address }) => parseAddress(address)?.domain === nextHop)) {
    return [{ name: nextHop }];
  }

  const { relay_host: usual, relay_user: user, relay_password: password } = config.delivery;
  const hops: Hop[] = [];
  for (const name of nextHop === "" ? [""] : (nextHop.match(/[^\s,]+/g) ?? [])) {
    const relay = readRelay(name, config);
    const isDefault = relay.host === usual?.host && relay.port === usual.port;
    const usualLogin = isDefault && user && password ? { user, password } : undefined;
    const login = (await findLogin(dependencies, delivery, relayKeys(name, relay))) ?? usualLogin;
    hops.push({ name, relay: { ...relay, isDefault, login } });
  }
  return hops;
}
