// The names of a client: what its PTR record says, and whether that name leads back to it.
import { normalizeDomain } from "../message/address.ts";
import { inNetworks, parseNetwork, plainIp } from "../message/ip.ts";
import { DnsError, type Resolver } from "./resolver.ts";

const MAX_NAMES = 3;

export interface ClientName {
  /** From the PTR record. Whoever holds the address can put any name there. */
  readonly reverse?: string;
  /** Has the client's address among its own. */
  readonly confirmed?: string;
  /** What is absent may be so only because DNS did not answer. */
  readonly isUncertain: boolean;
}

/** As under in-addr.arpa, ip6.arpa and DNS lists (RFC 5782 §2.1, §2.4). Empty if it is no address. */
export function reverseLabels(ip: string): string {
  const host = parseNetwork(plainIp(ip));
  if (!host) return "";
  const parts =
    host.family === 4 ? plainIp(ip).split(".") : [...host.bits.toString(16).padStart(32, "0")];
  return parts.reverse().join(".");
}

export async function findClientName(resolver: Resolver, ip: string): Promise<ClientName> {
  const host = parseNetwork(plainIp(ip));
  if (!host) return { isUncertain: false };
  const [zone, type] =
    host.family === 4 ? (["in-addr.arpa", "A"] as const) : (["ip6.arpa", "AAAA"] as const);
  let reverse: string | undefined;
  try {
    const { records } = await resolver.resolve(`${reverseLabels(ip)}.${zone}`, "PTR");
    // A name that looks like an address could pass for one in an access table.
    const names = records.flatMap((name) => normalizeDomain(name) ?? []);
    for (const name of names.filter((one) => /[^\d.]/.test(one)).slice(0, MAX_NAMES)) {
      reverse ??= name;
      const addresses = (await resolver.resolve(name, type)).records;
      if (addresses.some((address) => inNetworks(address, [host]))) {
        return { reverse: name, confirmed: name, isUncertain: false };
      }
    }
    return { reverse, isUncertain: false };
  } catch (error) {
    if (!(error instanceof DnsError)) throw error;
    return { reverse, isUncertain: true };
  }
}
