// What a mail program should be told to connect to.
import type { ListenerName } from "../../config/sections/listen.ts";
import { isLoopback } from "../../message/ip.ts";
import type { HttpDependencies } from "../route.ts";

export interface MailServer {
  readonly protocol: "imap" | "pop3" | "smtp" | "managesieve";
  readonly host: string;
  readonly port: number;
  /** TLS comes first, rather than by STARTTLS. */
  readonly implicitTls: boolean;
}

/** The best first (RFC 8314 §3). */
const OFFERS: readonly [ListenerName, MailServer["protocol"], implicitTls: boolean][] = [
  ["imaps", "imap", true],
  ["imap", "imap", false],
  ["pop3s", "pop3", true],
  ["pop3", "pop3", false],
  ["submissions", "smtp", true],
  ["submission", "smtp", false],
  ["managesieve", "managesieve", false],
];

export function mailServers({ listening, config }: HttpDependencies): MailServer[] {
  const bound = listening();
  const offered = bound.filter(({ name }) => OFFERS.some(([offer]) => offer === name));
  const reachable = offered.filter(({ address }) => !isLoopback(address.host));
  // A server that is all on loopback is on trial, and its clients are there too.
  const candidates = reachable.length > 0 ? reachable : offered;
  return OFFERS.flatMap(([listener, protocol, implicitTls]) => {
    const port = candidates.find(({ name }) => name === listener)?.address.port;
    return port === undefined ? [] : { protocol, host: config().hostname, port, implicitTls };
  });
}

/** One for each protocol. */
export function bestServers(servers: readonly MailServer[]): MailServer[] {
  return [...Map.groupBy(servers, ({ protocol }) => protocol).values()].flatMap(
    ([best]) => best ?? [],
  );
}
