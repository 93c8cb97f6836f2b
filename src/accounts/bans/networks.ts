// The networks that bans name, each with one spelling.
import type { Config } from "../../config/schema.ts";
import { clientKey, type Network, parseNetwork, plainIp } from "../../message/ip.ts";

/** Such as `192.0.2.1`, `192.0.2.0/24` or `2001:db8::/64`. Bits past the prefix are dropped. */
export function formatNetwork({ family, bits, prefixLength }: Network): string {
  const hostBits = BigInt((family === 4 ? 32 : 128) - prefixLength);
  const first = (bits >> hostBits) << hostBits;
  const suffix = hostBits === 0n ? "" : `/${prefixLength}`;
  if (family === 4) {
    return [24n, 16n, 8n, 0n].map((shift) => (first >> shift) & 0xffn).join(".") + suffix;
  }
  const digits = first.toString(16).padStart(32, "0");
  const address = digits.replace(/.{4}(?!$)/g, "$&:");
  // A URL shortens it as RFC 5952 asks.
  return new URL(`http://[${address}]`).hostname.slice(1, -1) + suffix;
}

/** An IPv6 address with no prefix stands for its /64, which is one customer's. */
export function readNetwork(text: string): Network | undefined {
  const written = plainIp(text.trim());
  return parseNetwork(written.includes("/") ? written : clientKey(written));
}

export function exemptNetworks({ smtp, bans }: Config): Network[] {
  return [...smtp.trusted_networks, ...bans.ignoreip];
}
