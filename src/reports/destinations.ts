// Where a domain wants its reports, as its DNS says now.
import { tagValue } from "../authenticity/results.ts";
import { parseSize } from "../config/values.ts";
import type { Resolver } from "../dns/resolver.ts";
import { type Address, parseAddress } from "../message/address.ts";

export type Destination =
  { readonly address: Address; readonly maxSize?: number } | { readonly url: URL };

const MAX_DESTINATIONS = 5;

async function findRecords(resolver: Resolver, name: string, version: string): Promise<string[]> {
  const texts = (await resolver.resolve(name, "TXT")).records.map((parts) => parts.join(""));
  return texts.filter((text) => text.split(";")[0]?.replace(/\s/g, "") === `v=${version}`);
}

function parseDestination(text: string): Destination[] {
  // RFC 7489 §6.2: a limit on the size may follow.
  const [uri = "", limit = ""] = text.split("!");
  const url = URL.parse(uri);
  if (url?.protocol === "https:") return [{ url }];
  if (url?.protocol !== "mailto:") return [];
  try {
    const address = parseAddress(decodeURIComponent(url.pathname));
    // An address literal would let a stranger aim our mail at the local network.
    return address && !address.domain.startsWith("[")
      ? [{ address, maxSize: parseSize(limit) }]
      : [];
  } catch {
    return [];
  }
}

function destinationsIn(record = ""): Destination[] {
  return (tagValue(record, "rua") ?? "")
    .split(",")
    .flatMap(parseDestination)
    .slice(0, MAX_DESTINATIONS);
}

/** Several records count as none. */
async function published(
  resolver: Resolver,
  name: string,
  version: string,
): Promise<Destination[]> {
  const records = await findRecords(resolver, name, version);
  return records.length === 1 ? destinationsIn(records[0]) : [];
}

/** RFC 8460 §3. Throws a DnsError. */
export function tlsDestinations(resolver: Resolver, domain: string): Promise<Destination[]> {
  return published(resolver, `_smtp._tls.${domain}`, "TLSRPTv1");
}

/** An address outside `organization` must have agreed (RFC 7489 §7.1). Throws a DnsError. */
export async function dmarcDestinations(
  resolver: Resolver,
  domain: string,
  organization: string,
): Promise<Destination[]> {
  const hostOf = (one: Destination): string | undefined =>
    "address" in one ? one.address.domain : undefined;
  const agreed: Destination[] = [];
  for (const wanted of await published(resolver, `_dmarc.${domain}`, "DMARC1")) {
    const host = hostOf(wanted);
    if (host === undefined) continue;
    if (`.${host}`.endsWith(`.${organization}`)) {
      agreed.push(wanted);
      continue;
    }
    const [consent] = await findRecords(resolver, `${domain}._report._dmarc.${host}`, "DMARC1");
    if (consent === undefined) continue;
    // The receiver may name other addresses, but only of its own.
    const instead = destinationsIn(consent);
    if (instead.some((one) => hostOf(one) !== host)) continue;
    agreed.push(...(instead.length > 0 ? instead : [wanted]));
  }
  return agreed.slice(0, MAX_DESTINATIONS);
}
