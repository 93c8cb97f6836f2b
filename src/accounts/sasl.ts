// SASL (RFC 4422) for every protocol. The protocol carries the lines; this decides what they mean.
import { isLoopback } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import type { ClientConnection } from "../net/service.ts";
import { type Accounts, certifiedUser, type LoginResult } from "./accounts.ts";
import { ask, ExchangeEnded, type SaslExchange } from "./sasl/exchange.ts";
import { runScram } from "./sasl/scram.ts";

export { MAX_SASL_RESPONSE, type SaslExchange } from "./sasl/exchange.ts";

export type SaslResult =
  LoginResult | { readonly outcome: "unknown-mechanism" | "cancelled" | "malformed" };

interface Mechanism {
  readonly name: string;
  isOffered(accounts: Accounts, client: ClientConnection): boolean;
  run(accounts: Accounts, exchange: SaslExchange, client: ClientConnection): Promise<LoginResult>;
}

/** RFC 4422 appendix A */
const EXTERNAL: Mechanism = {
  name: "EXTERNAL",
  isOffered: (_, client) =>
    !client.clientCertificate?.with_password && certifiedUser(client) !== undefined,
  async run(accounts, exchange, client): Promise<LoginResult> {
    const actAs = await ask(exchange, "", exchange.initialResponse);
    const claim = { user: certifiedUser(client) ?? "", actAs, mechanism: "EXTERNAL" };
    return accounts.admit(claim, async () => ({}), client);
  },
};

/** Only with TLS 1.3: before it, a binding is safe only with an extension that Bun does not show. */
const SCRAM_PLUS: Mechanism = {
  name: "SCRAM-SHA-256-PLUS",
  isOffered: (accounts, { connection }) =>
    connection.tls?.version === "TLSv1.3" && accounts.offersScram(),
  run: (accounts, exchange, client) => runScram(accounts, exchange, client, "chosen"),
};

const SCRAM: Mechanism = {
  name: "SCRAM-SHA-256",
  isOffered: (accounts) => accounts.offersScram(),
  run(accounts, exchange, client): Promise<LoginResult> {
    const binding = SCRAM_PLUS.isOffered(accounts, client) ? "passed-over" : "not-offered";
    return runScram(accounts, exchange, client, binding);
  },
};

/** RFC 4616 §2 */
const PLAIN: Mechanism = {
  name: "PLAIN",
  isOffered: () => true,
  async run(accounts, exchange, client): Promise<LoginResult> {
    const response = await ask(exchange, "", exchange.initialResponse);
    const [actAs, user, password, ...extra] = response.split("\0");
    if (user === undefined || password === undefined || extra.length > 0) {
      throw new ExchangeEnded("malformed");
    }
    return accounts.logIn({ user, password, actAs, allowsMaster: exchange.allowsMaster }, client);
  },
};

const LOGIN: Mechanism = {
  name: "LOGIN",
  isOffered: () => true,
  async run(accounts, exchange, client): Promise<LoginResult> {
    // Some clients compare these prompts to the letter.
    const user = await ask(exchange, "Username:", exchange.initialResponse);
    return accounts.logIn({ user, password: await ask(exchange, "Password:") }, client);
  },
};

/** The strongest first, since some clients take the first that they know. */
const MECHANISMS = [EXTERNAL, SCRAM_PLUS, SCRAM, PLAIN, LOGIN];

export function mayLogInWithPassword(connection: Connection): boolean {
  return (
    connection.tls !== undefined || (isLoopback(connection.remoteIp) && !connection.requiresTls)
  );
}

function offered(accounts: Accounts, client: ClientConnection): Mechanism[] {
  if (!mayLogInWithPassword(client.connection)) return [];
  if (client.clientCertificate?.required && !client.connection.tls) return [];
  return MECHANISMS.filter((mechanism) => mechanism.isOffered(accounts, client));
}

/** What to advertise on this connection now. It changes with STARTTLS, and may be empty. */
export function saslMechanisms(accounts: Accounts, client: ClientConnection): readonly string[] {
  const mechanisms = offered(accounts, client);
  // Given a choice, clients built on gsasl ask for a password that the user may not even have.
  const suffices = client.clientCertificate?.required && mechanisms.includes(EXTERNAL);
  return (suffices ? [EXTERNAL] : mechanisms).map(({ name }) => name);
}

export async function runSasl(
  accounts: Accounts,
  exchange: SaslExchange,
  client: ClientConnection,
): Promise<SaslResult> {
  const wanted = exchange.mechanism.toUpperCase();
  const mechanism = offered(accounts, client).find(({ name }) => name === wanted);
  if (!mechanism) return { outcome: "unknown-mechanism" };
  try {
    return await mechanism.run(accounts, { ...exchange, mechanism: wanted }, client);
  } catch (error) {
    if (error instanceof ExchangeEnded) return { outcome: error.outcome };
    throw error;
  }
}
