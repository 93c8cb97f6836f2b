// What DNS says about a client: its name, and whether a block or allow list (RFC 5782) has it.
import type { DnsList } from "../config/restrictions.ts";
import type { Logger } from "../log/logger.ts";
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

/** `unknown`: the list did not answer, or would not. */
export type Listing = "listed" | "not listed" | "unknown";

const MAX_REASON_LENGTH = 200;

/** Lists answer 127.255.255.x to resolvers that they refuse, and a lapsed domain answers anything. */
function isListing(answer: string): boolean {
  return answer.startsWith("127.") && !answer.startsWith("127.255.255.");
}

function passes({ filter = [] }: DnsList, answer: string): boolean {
  const parts = answer.split(".").map(Number);
  return filter.every((ranges, index) => {
    const part = parts[index] ?? -1;
    return ranges.some(([low, high]) => part >= low && part <= high);
  });
}

/** `key` is a domain, or the `reverseLabels` of an address. */
export async function findListing(
  resolver: Resolver,
  list: DnsList,
  key: string,
  log: Logger,
): Promise<Listing> {
  try {
    const { records } = await resolver.resolve(`${key}.${list.zone}`, "A");
    const listings = records.filter(isListing);
    if (listings.some((answer) => passes(list, answer))) return "listed";
    if (listings.length === records.length) return "not listed";
    log.warn({ list: list.name, answers: records }, "a DNS list refuses our queries");
  } catch (error) {
    if (!(error instanceof DnsError)) throw error;
    // The error's own text has the zone, which may hold a key.
    log.warn({ list: list.name }, "a DNS list does not answer");
  }
  return "unknown";
}

/** What the list says of a listing, or nothing. */
export async function findReason(resolver: Resolver, list: DnsList, key: string): Promise<string> {
  const answer = await resolver.resolve(`${key}.${list.zone}`, "TXT").catch(() => undefined);
  const text = answer?.records[0]?.join("") ?? "";
  return text.replace(/[^ -~]/g, " ").slice(0, MAX_REASON_LENGTH);
}
