// SASL (RFC 4422) for every protocol. The protocol carries the lines; this decides what they mean.
import { isLoopback } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import type { Visit } from "../net/service.ts";
import type { Accounts, Credentials, LoginResult } from "./accounts.ts";

const SASL_MECHANISMS: readonly string[] = ["PLAIN", "LOGIN"];

/** The longest response, in base64 (RFC 4954 §4). */
export const MAX_SASL_RESPONSE = 12_288;

export type SaslResult =
  LoginResult | { readonly outcome: "unknown-mechanism" | "cancelled" | "malformed" };

export interface SaslExchange {
  readonly mechanism: string;
  /** In base64, or `=` for an empty one. */
  readonly initialResponse?: string;
  /** Sends a challenge and returns the client's line, both in base64. */
  challenge(text: string): Promise<string>;
}

class ExchangeEnded extends Error {
  constructor(readonly outcome: "cancelled" | "malformed") {
    super(outcome);
  }
}

export function mayLogInWithPassword(connection: Connection): boolean {
  return connection.tls !== undefined || isLoopback(connection.remoteIp);
}

/** What to advertise on this connection now. It changes with STARTTLS, and may be empty. */
export function saslMechanisms(_accounts: Accounts, visit: Visit): readonly string[] {
  return mayLogInWithPassword(visit.connection) ? SASL_MECHANISMS : [];
}

function decodeResponse(line: string): string {
  const response = line.trim();
  if (response === "*") throw new ExchangeEnded("cancelled");
  const isBase64 = /^[A-Za-z\d+/]*={0,2}$/.test(response);
  if (!isBase64 || response.length > MAX_SASL_RESPONSE) throw new ExchangeEnded("malformed");
  return Buffer.from(response, "base64").toString("utf8");
}

async function readCredentials(exchange: SaslExchange): Promise<Credentials> {
  const ask = async (prompt: string, given?: string): Promise<string> =>
    decodeResponse(given ?? (await exchange.challenge(btoa(prompt))));

  if (exchange.mechanism.toUpperCase() === "LOGIN") {
    // Some clients compare these prompts to the letter.
    const user = await ask("Username:", exchange.initialResponse);
    return { user, password: await ask("Password:") };
  }

  // RFC 4616 §2
  const [actAs, user, password, ...extra] = (await ask("", exchange.initialResponse)).split("\0");
  if (user === undefined || password === undefined || extra.length > 0) {
    throw new ExchangeEnded("malformed");
  }
  return { user, password, actAs };
}

export async function runSasl(
  accounts: Accounts,
  exchange: SaslExchange,
  visit: Visit,
): Promise<SaslResult> {
  if (!SASL_MECHANISMS.includes(exchange.mechanism.toUpperCase())) {
    return { outcome: "unknown-mechanism" };
  }
  try {
    return await accounts.logIn(await readCredentials(exchange), visit);
  } catch (error) {
    if (error instanceof ExchangeEnded) return { outcome: error.outcome };
    throw error;
  }
}
