// DNS block and allow lists (RFC 5782).
import type { DnsList } from "../config/policy/dns-list.ts";
import type { Logger } from "../log/logger.ts";
import { DnsError, type Resolver } from "./resolver.ts";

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
