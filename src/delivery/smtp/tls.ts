// Starts TLS on a session, and holds it to its policy.
import { isIP } from "node:net";
import { isPositive } from "./reply.ts";
import { DeliveryFailure, temporary } from "./results.ts";
import type { Finding, Judge } from "./security/judge.ts";
import { describeEndpoint, type Endpoint, type Session } from "./session.ts";

export interface TlsPolicy {
  /** `opportunistic` is encrypted if the server can, whatever `judge` finds (RFC 7435). */
  readonly mode: "none" | "opportunistic" | "starttls" | "implicit";
  /** Absent: any certificate will do. */
  readonly judge?: Judge;
  /** The name to ask for. Absent: the host's. */
  readonly serverName?: string;
  /** In PEM. Absent: the public authorities. */
  readonly authorities?: string;
  /** Our certificate, for a server that asks for one. */
  readonly identity?: { readonly cert: string; readonly key: string };
  readonly needsTls13?: boolean;
  /** The server must offer REQUIRETLS. */
  readonly needsRequireTls?: boolean;
  /** What asked for it. */
  readonly rule?: string;
  /** Hears how each attempt at TLS went. */
  readonly observe?: (finding: Finding | undefined, ownIp?: string) => void;
}

export function refuseHost(
  endpoint: Endpoint,
  problem: string,
  rule = "TLS policy",
): DeliveryFailure {
  const text = `TLS is required, but ${describeEndpoint(endpoint)} ${problem}`;
  return new DeliveryFailure(temporary(rule === "REQUIRETLS" ? "4.7.10" : "4.7.5", text, rule));
}

function conclude(session: Session, policy: TlsPolicy, finding: Finding | undefined): void {
  policy.observe?.(finding, session.connection.localIp);
  if (!finding || policy.mode === "opportunistic") return;
  throw refuseHost(session.endpoint, finding.text, policy.rule);
}

/** Throws unless the connection ends up as `policy` demands. */
export async function shakeHands(session: Session, policy: TlsPolicy): Promise<void> {
  const { connection, endpoint, timeouts } = session;
  const { serverName: name = endpoint.host, authorities: ca, identity, judge } = policy;
  connection.timeoutMs = timeouts.command;
  try {
    // RFC 6066 §3: an address is no server name.
    await connection.connectTls({ serverName: isIP(name) ? undefined : name, ca, ...identity });
  } catch (error) {
    policy.observe?.({ type: "validation-failure", text: "" }, connection.localIp);
    throw error;
  }
  const isTooOld = policy.needsTls13 && connection.tls?.version !== "TLSv1.3";
  const tooOld = { type: "validation-failure", text: "does not speak TLS 1.3" };
  conclude(session, policy, isTooOld ? tooOld : judge?.(connection.shown()));
}

/** STARTTLS (RFC 3207), where `policy` calls for it. Returns whether TLS was started. */
export async function startTls(session: Session, policy: TlsPolicy): Promise<boolean> {
  if (policy.mode === "none" || policy.mode === "implicit") return false;
  const reply = session.extensions.has("STARTTLS") ? await session.ask("STARTTLS") : undefined;
  if (reply && isPositive(reply)) {
    await shakeHands(session, policy);
    return true;
  }
  const text = reply ? `answers STARTTLS with ${reply.code}` : "does not offer STARTTLS";
  conclude(session, policy, { type: "starttls-not-supported", text });
  return false;
}

/** RFC 8689 §4.2.1. Call it after the EHLO that follows the handshake. */
export function checkRequireTls({ extensions, endpoint }: Session, policy: TlsPolicy): void {
  if (!policy.needsRequireTls || extensions.has("REQUIRETLS")) return;
  const text = `The sender asked for REQUIRETLS, which ${describeEndpoint(endpoint)} does not offer`;
  throw new DeliveryFailure(temporary("4.7.30", text, "REQUIRETLS"));
}
