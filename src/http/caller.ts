// Who is asking, as far as that can be known. docs/reference/http.md states the rule.

import { isIP } from "node:net";
import type { Config } from "../config/schema.ts";
import type { Logger } from "../log/logger.ts";
import { inNetworks, isLoopback, plainIp } from "../message/ip.ts";
import type { ClientConnection } from "../net/service.ts";
import type { Foundation } from "../store/store.ts";
import type { Exchange } from "./exchange.ts";

/** A request, and the connection that it came by. */
export interface IncomingRequest {
  readonly client: ClientConnection;
  readonly exchange: Exchange;
  /** The connection's first request was not HTTP/1.1. A bare `proxy_pass` of nginx has no other mark. */
  readonly isOldHttp: boolean;
}

/** A route finds it in `context.env`. */
export interface Caller extends Pick<IncomingRequest, "client" | "exchange"> {
  readonly ip: string;
  /** The client itself speaks TLS, to us or to one of `http.proxy_networks`. */
  readonly secure: boolean;
  /** A program on this machine, asking for itself. */
  readonly local: boolean;
  readonly log: Logger;
}

/**
 * For a client behind a proxy that names none, so that no rule for loopback applies to it. All such
 * clients share its bans: to exempt it, or to believe their fields, would let them guess for ever.
 */
export const UNKNOWN_IP = "0.0.0.0";

const PROXY_FIELD =
  /^(?:via|cdn-loop|x-scheme|x-original-.*|tailscale-.*|cf-.*|(?:.*-)?(?:forwarded(?:-.*)?|(?:real|client)-?ip))$/;

/** Only names that no DNS server can point elsewhere. */
function namesLoopback(url: string): boolean {
  const host = URL.parse(url)?.hostname ?? "";
  return host === "localhost" || isLoopback(host);
}

function wasPassedOn({ headers }: Request, { isOldHttp }: IncomingRequest): boolean {
  return isOldHttp || [...headers.keys()].some((name) => PROXY_FIELD.test(name));
}

function isMeantForLoopback({ headers }: Request): boolean {
  const origin = headers.get("origin");
  if (origin !== null && !namesLoopback(origin)) return false;
  return namesLoopback(`http://${headers.get("host") ?? ""}`);
}

/** Each proxy appends its own client, so all before the first stranger may be made up. */
function forwardedIp({ headers }: Request, { http }: Config): string {
  const hops = (headers.get("x-forwarded-for") ?? "").split(",").map((hop) => plainIp(hop.trim()));
  const client = hops.findLast((hop) => !inNetworks(hop, http.proxy_networks)) ?? "";
  return isIP(client) && !isLoopback(client) ? client : UNKNOWN_IP;
}

export function identifyCaller(
  incoming: IncomingRequest,
  { config, log }: Pick<Foundation, "config" | "log">,
): Caller {
  const { client, exchange } = incoming;
  const { request } = exchange;
  const { remoteIp, tls } = client.connection;
  const behind = (ip: string, secure: boolean): Caller => {
    const { listener } = client;
    return { client, exchange, ip, secure, local: false, log: log.child({ listener, ip }) };
  };
  if (inNetworks(remoteIp, config().http.proxy_networks)) {
    const scheme = request.headers.get("x-forwarded-proto")?.split(",").at(-1)?.trim();
    return behind(forwardedIp(request, config()), scheme ? scheme === "https" : tls !== undefined);
  }
  const local = isLoopback(remoteIp);
  if (local && (wasPassedOn(request, incoming) || !isMeantForLoopback(request))) {
    return behind(UNKNOWN_IP, tls !== undefined);
  }
  return { client, exchange, ip: remoteIp, secure: tls !== undefined, local, log: client.log };
}

/** Whether passwords, cookies and tokens may travel this way. */
export function isPrivate({ secure, local, client }: Caller): boolean {
  return secure || (local && !client.connection.requiresTls);
}

/** One request as a connection of its own, by the client rather than by its proxy. */
export function asClientConnection(
  { client, exchange, ip, log }: Caller,
  dismiss: () => void = () => {},
): ClientConnection {
  const connection = Object.create(client.connection, { remoteIp: { value: ip } });
  return { ...client, connection, log, ended: exchange.ended, dismiss };
}
