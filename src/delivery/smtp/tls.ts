// Whether a connection is encrypted, and what its certificate must prove.
import { X509Certificate } from "node:crypto";
import { readFile } from "node:fs/promises";
import { isIP } from "node:net";
import { rootCertificates } from "node:tls";
import type { Config } from "../../config/schema.ts";
import { errorText } from "../../log/logger.ts";
import type { Relay } from "./next-hop.ts";
import { isPositive } from "./reply.ts";
import { DeliveryFailure, temporary } from "./results.ts";
import { describeEndpoint, type Session } from "./session.ts";

export type TlsPolicy =
  | { readonly mode: "none" }
  /** Encrypted if the server can, with any certificate (RFC 7435). */
  | { readonly mode: "opportunistic" }
  | {
      readonly mode: "implicit" | "starttls";
      /** What the certificate must be valid for. */
      readonly name: string;
      /** In PEM. Absent: the public authorities. */
      readonly authorities?: string;
    };

const PEM_CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

export async function readRelayAuthorities(config: Config): Promise<string | undefined> {
  const file = config.delivery.relay_ca_file;
  if (file === undefined) return undefined;
  try {
    const bytes = await readFile(config.resolvePath(file));
    // PEM is ASCII, so without its zero bytes a file saved as UTF-16 reads like any other.
    const blocks = bytes.toString("latin1").replaceAll("\0", "").match(PEM_CERTIFICATE);
    if (!blocks) throw new Error("it holds no certificate in PEM");
    const pems = blocks.map((block) => block.replace(/\s*[\r\n]\s*/g, "\n"));
    return pems.map((pem) => new X509Certificate(pem).toString()).join("\n");
  } catch (error) {
    const where = config.locate("delivery", "relay_ca_file");
    throw new Error(`${where}: cannot use relay_ca_file ${file}: ${errorText(error)}`);
  }
}

export async function chooseTlsPolicy(config: Config, relay?: Relay): Promise<TlsPolicy> {
  if (!relay) return { mode: "opportunistic" };
  const { relay_tls, relay_ca_file } = relay.isDefault ? config.delivery : {};
  const needsTrust = relay.port === 587 || relay.login !== undefined || relay_ca_file !== undefined;
  const onPlainPort = needsTrust ? "starttls" : "opportunistic";
  const mode = relay_tls ?? (relay.port === 465 ? "implicit" : onPlainPort);
  if (mode === "opportunistic") return { mode };
  // The other relays may be a mix of private and public ones.
  const own = await readRelayAuthorities(config);
  const authorities = own && !relay.isDefault ? [own, ...rootCertificates].join("\n") : own;
  // The name as configured. One from an MX record could be an attacker's own (RFC 7817 §3).
  return { mode, name: relay.host, authorities };
}

function refuse(session: Session, problem: string): DeliveryFailure {
  const text = `Verified TLS is required, but ${describeEndpoint(session.endpoint)} ${problem}`;
  return new DeliveryFailure(temporary("4.7.5", text, "TLS policy"));
}

/** Throws unless the connection ends up as `policy` demands. */
export async function shakeHands(session: Session, policy: TlsPolicy): Promise<void> {
  const { connection, endpoint, timeouts } = session;
  connection.timeoutMs = timeouts.command;
  if (!("name" in policy)) {
    // RFC 6066 §3: an address is no server name.
    return connection.connectTls({ serverName: isIP(endpoint.host) ? undefined : endpoint.host });
  }
  const serverName = isIP(policy.name) ? undefined : policy.name;
  await connection.connectTls({ serverName, ca: policy.authorities });
  const problem = connection.tls?.certificateProblem;
  if (problem) throw refuse(session, `has a certificate that fails the check: ${problem}`);
}

/** STARTTLS (RFC 3207), where `policy` calls for it. Returns whether TLS was started. */
export async function startTls(session: Session, policy: TlsPolicy): Promise<boolean> {
  if (policy.mode === "none" || policy.mode === "implicit") return false;
  const reply = session.extensions.has("STARTTLS") ? await session.ask("STARTTLS") : undefined;
  if (reply && isPositive(reply)) {
    await shakeHands(session, policy);
    return true;
  }
  if (policy.mode === "opportunistic") return false;
  throw refuse(session, reply ? `answers STARTTLS with ${reply.code}` : "does not offer STARTTLS");
}
