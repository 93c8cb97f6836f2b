// SPF (RFC 7208).
import { spf } from "mailauth/lib/spf/index.js";
import { type Address, formatAddress, normalizeDomain } from "../message/address.ts";
import type { Lookup } from "./lookups.ts";
import type { SpfResult } from "./results.ts";

export interface Client {
  readonly ip: string;
  readonly helo: string;
  /** Absent for the null sender. */
  readonly sender?: Address;
}

export async function checkSpf(
  { ip, helo, sender }: Client,
  { resolver, hostname }: { resolver: Lookup; hostname: string },
): Promise<SpfResult> {
  // For the null sender the HELO name is checked (§2.4).
  const identity = sender ? "mailfrom" : "helo";
  const heloDomain = normalizeDomain(helo);
  const domain = sender ? normalizeDomain(sender.domain) : heloDomain;
  if (!domain) return { result: "none", identity };

  const { status } = await spf({
    ip,
    helo: heloDomain ?? "unknown",
    sender: sender && formatAddress(sender),
    mta: hostname,
    resolver,
  });
  return { result: status.result, identity, domain };
}
