// SASL (RFC 4422) for every protocol. The protocol carries the lines; this decides what they mean.
import { isLoopback } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import type { Visit } from "../net/service.ts";
import { type Accounts, certifiedUser, type LoginResult } from "./accounts.ts";
import { ask, ExchangeEnded, type SaslExchange } from "./sasl/exchange.ts";
import { runScram } from "./sasl/scram.ts";

export { MAX_SASL_RESPONSE, type SaslExchange } from "./sasl/exchange.ts";

export type SaslResult =
  LoginResult | { readonly outcome: "unknown-mechanism" | "cancelled" | "malformed" };

interface Mechanism {
  readonly name: string;
  isOffered(accounts: Accounts, visit: Visit): boolean;
  run(accounts: Accounts, exchange: SaslExchange, visit: Visit): Promise<LoginResult>;
}

/** RFC 4422 appendix A */
const EXTERNAL: Mechanism = {
  name: "EXTERNAL",
  isOffered: (_, visit) =>
    !visit.clientCertificate?.with_password && certifiedUser(visit) !== undefined,
  async run(accounts, exchange, visit): Promise<LoginResult> {
    const actAs = await ask(exchange, "", exchange.initialResponse);
    const claim = { user: certifiedUser(visit) ?? "", actAs, mechanism: "EXTERNAL" };
    return accounts.admit(claim, async () => ({}), visit);
  },
};

/** Only with TLS 1.3: before it, a binding is safe only with an extension that Bun does not show. */
const SCRAM_PLUS: Mechanism = {
  name: "SCRAM-SHA-256-PLUS",
  isOffered: (accounts, { connection }) =>
    connection.tls?.version === "TLSv1.3" && accounts.offersScram(),
  run: (accounts, exchange, visit) => runScram(accounts, exchange, visit, "chosen"),
};

const SCRAM: Mechanism = {
  name: "SCRAM-SHA-256",
  isOffered: (accounts) => accounts.offersScram(),
  run(accounts, exchange, visit): Promise<LoginResult> {
    const binding = SCRAM_PLUS.isOffered(accounts, visit) ? "passed-over" : "not-offered";
    return runScram(accounts, exchange, visit, binding);
  },
};

/** RFC 4616 §2 */
const PLAIN: Mechanism = {
  name: "PLAIN",
  isOffered: () => true,
  async run(accounts, exchange, visit): Promise<LoginResult> {
    const response = await ask(exchange, "", exchange.initialResponse);
    const [actAs, user, password, ...extra] = response.split("\0");
    if (user === undefined || password === undefined || extra.length > 0) {
      throw new ExchangeEnded("malformed");
    }
    return accounts.logIn({ user, password, actAs, allowsMaster: exchange.allowsMaster }, visit);
  },
};

const LOGIN: Mechanism = {
  name: "LOGIN",
  isOffered: () => true,
  async run(accounts, exchange, visit): Promise<LoginResult> {
    // Some clients compare these prompts to the letter.
    const user = await ask(exchange, "Username:", exchange.initialResponse);
    return accounts.logIn({ user, password: await ask(exchange, "Password:") }, visit);
  },
};

/** The strongest first, since some clients take the first that they know. */
const MECHANISMS = [EXTERNAL, SCRAM_PLUS, SCRAM, PLAIN, LOGIN];

export function mayLogInWithPassword(connection: Connection): boolean {
  return (
    connection.tls !== undefined || (isLoopback(connection.remoteIp) && !connection.requiresTls)
  );
}

function offered(accounts: Accounts, visit: Visit): Mechanism[] {
  if (!mayLogInWithPassword(visit.connection)) return [];
  if (visit.clientCertificate?.required && !visit.connection.tls) return [];
  return MECHANISMS.filter((mechanism) => mechanism.isOffered(accounts, visit));
}

/** What to advertise on this connection now. It changes with STARTTLS, and may be empty. */
export function saslMechanisms(accounts: Accounts, visit: Visit): readonly string[] {
  const mechanisms = offered(accounts, visit);
  // Given a choice, clients built on gsasl ask for a password that the user may not even have.
  const suffices = visit.clientCertificate?.required && mechanisms.includes(EXTERNAL);
  return (suffices ? [EXTERNAL] : mechanisms).map(({ name }) => name);
}

export async function runSasl(
  accounts: Accounts,
  exchange: SaslExchange,
  visit: Visit,
): Promise<SaslResult> {
  const wanted = exchange.mechanism.toUpperCase();
  const mechanism = offered(accounts, visit).find(({ name }) => name === wanted);
  if (!mechanism) return { outcome: "unknown-mechanism" };
  try {
    return await mechanism.run(accounts, { ...exchange, mechanism: wanted }, visit);
  } catch (error) {
    if (error instanceof ExchangeEnded) return { outcome: error.outcome };
    throw error;
  }
}
