import { isIP } from "node:net";
import { normalizeDomain } from "../message/address.ts";
import { type HostAndPort, parseHostAndPort } from "./values.ts";

const LMTP_PORT = 24;

/** As in lmtp(8): `unix:path`, `inet:host:port`, or a host alone. No MX is looked up. */
export function parseLmtpHop(text: string): HostAndPort | { readonly path: string } | undefined {
  const path = /^unix:([^\0]+)$/i.exec(text)?.[1];
  if (path) return { path };
  const bare = text.replace(/^inet:/i, "").replace(/^\[ipv6:/i, "[");
  const address = parseHostAndPort(bare, LMTP_PORT);
  if (!address || address.port === 0) return undefined;
  const host = isIP(address.host) ? address.host : normalizeDomain(address.host);
  return host ? { host, port: address.port } : undefined;
}
