// What a milter is told beside each event, under Sendmail's names.
import { isIPv6 } from "node:net";
import type { ClientName } from "../../dns/client-lookups.ts";
import { type Address, formatAddress } from "../../message/address.ts";
import type { Router } from "../../routing/router.ts";
import type { Mail, Peer } from "../checker.ts";
import { commonName, keyBitsOf } from "../tls-facts.ts";

/** By name, without braces. */
export type Macros = Readonly<Record<string, string | number | undefined>>;

export function connectionMacros(peer: Peer, hostname: string, name: ClientName): Macros {
  const connection = peer.client?.connection;
  const certificate = connection?.trustedCertificate();
  const cipher = peer.tls?.cipher;
  return {
    j: hostname,
    v: "Pillarbox",
    _: `${name.confirmed ?? "unknown"} [${peer.ip}]`,
    daemon_name: hostname,
    daemon_addr: connection?.localIp,
    daemon_port: connection?.localPort,
    if_addr: connection?.localIp,
    client_addr: isIPv6(peer.ip) ? `IPv6:${peer.ip}` : peer.ip,
    client_port: connection?.remotePort,
    client_name: name.confirmed ?? "unknown",
    client_ptr: name.reverse ?? "unknown",
    tls_version: peer.tls?.version,
    cipher,
    cipher_bits: cipher && keyBitsOf(cipher),
    cert_subject: commonName(certificate?.subject),
    cert_issuer: commonName(certificate?.issuer),
  };
}

export function mailMacros({ account, mechanism }: Peer, { queueId, sender }: Mail): Macros {
  return {
    i: queueId,
    auth_authen: account?.name,
    auth_type: account && mechanism,
    mail_addr: sender ? formatAddress(sender) : "",
  };
}

/** They are a courtesy: a table that fails now holds no mail up here. */
export async function routeMacros(
  router: Router,
  prefix: "mail" | "rcpt",
  address?: Address,
): Promise<Macros> {
  const route = address && (await router.route(address).catch(() => undefined));
  return {
    [`${prefix}_mailer`]: route?.transport,
    [`${prefix}_host`]: route?.nextHop || address?.domain,
  };
}
