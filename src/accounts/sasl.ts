// SASL (RFC 4422) for every protocol, with SCRAM-SHA-256 and its -PLUS (RFC 5802, RFC 7677). The
// protocol carries the lines; this decides what they mean.
import { createHash, createHmac, randomBytes } from "node:crypto";
import type { ScramKeys } from "../config/stored-password.ts";
import { isLoopback } from "../message/ip.ts";
import type { Connection } from "../net/connection.ts";
import type { ClientConnection } from "../net/service.ts";
import { type Accounts, certifiedUser, type LoginResult } from "./accounts.ts";
import type { Proof } from "./credentials.ts";
import { isSameSecret } from "./passwords.ts";

/** The longest response, in base64 (RFC 4954 §4). */
export const MAX_SASL_RESPONSE = 12_288;

interface SaslExchange {
  readonly mechanism: string;
  /** In base64, or `=` for an empty one. */
  readonly initialResponse?: string;
  /** Whether one of `login.master_users` may act as another user in this protocol. */
  readonly allowsMaster?: boolean;
  /** Sends a challenge and returns the client's line, both in base64. */
  challenge(text: string): Promise<string>;
}

class ExchangeEnded extends Error {
  constructor(readonly outcome: "cancelled" | "malformed") {
    super(outcome);
  }
}

/** The client's answer to `prompt`, both as text. With `given`, nothing is sent. */
export async function ask(exchange: SaslExchange, prompt: string, given?: string): Promise<string> {
  const line = given ?? (await exchange.challenge(Buffer.from(prompt).toString("base64")));
  const response = line.trim();
  if (response === "*") throw new ExchangeEnded("cancelled");
  const isBase64 = /^[A-Za-z\d+/]*={0,2}$/.test(response);
  if (!isBase64 || response.length > MAX_SASL_RESPONSE) throw new ExchangeEnded("malformed");
  return Buffer.from(response, "base64").toString("utf8");
}

// RFC 5802 §7
const CLIENT_FIRST =
  /^(?<header>(?<flag>[ny]|p=[\w.-]+),(?:a=(?<actAs>[^,]+))?,)(?<bare>n=(?<user>[^,]+),r=(?<nonce>[!-+\--~]+)(?:,.*)?)$/s;
const CLIENT_FINAL =
  /^(?<signed>c=(?<binding>[^,]+),r=(?<nonce>[^,]+)(?:,.*)?),p=(?<proof>[A-Za-z\d+/]{43}=)$/s;

/** Whether the exchange is the one with channel binding, or else whether that one was offered. */
export type Binding = "chosen" | "passed-over" | "not-offered";

function decodeName(text: string): string {
  if (/=(?!2C|3D)/i.test(text)) throw new ExchangeEnded("malformed");
  return text.replace(/=2C|=3D/gi, (code) => (code[1] === "2" ? "," : "="));
}

/** RFC 5802 §6 */
function channelData(flag: string, binding: Binding, { connection }: ClientConnection): Buffer {
  let data: Buffer | undefined;
  if (binding === "chosen") data = connection.channelBinding(flag.slice(2));
  // `y` says that the client saw no -PLUS. If we offered it, someone has cut it from the list.
  else if (flag === "n" || (flag === "y" && binding === "not-offered")) data = Buffer.alloc(0);
  if (!data) throw new ExchangeEnded("malformed");
  return data;
}

function isProven(proof: Buffer, { storedKey }: ScramKeys, transcript: string): boolean {
  const signature = createHmac("sha256", storedKey).update(transcript).digest();
  const clientKey = signature.map((byte, index) => byte ^ (proof[index] ?? 0));
  return isSameSecret(createHash("sha256").update(clientKey).digest(), storedKey);
}

async function runScram(
  accounts: Accounts,
  exchange: SaslExchange,
  client: ClientConnection,
  binding: Binding,
): Promise<LoginResult> {
  const first = CLIENT_FIRST.exec(await ask(exchange, "", exchange.initialResponse))?.groups;
  if (!first) throw new ExchangeEnded("malformed");
  const channel = channelData(first.flag ?? "", binding, client);
  const claim = { user: decodeName(first.user ?? ""), actAs: decodeName(first.actAs ?? "") };

  const salting = await accounts.scramSalting(claim.user, client);
  if ("outcome" in salting) return salting;
  const nonce = first.nonce + randomBytes(18).toString("base64");
  const serverFirst = `r=${nonce},s=${salting.salt.toString("base64")},i=${salting.iterations}`;

  const final = CLIENT_FINAL.exec(await ask(exchange, serverFirst))?.groups;
  const bound = Buffer.concat([Buffer.from(first.header ?? ""), channel]).toString("base64");
  if (final?.nonce !== nonce || final.binding !== bound) throw new ExchangeEnded("malformed");

  const transcript = [first.bare, serverFirst, final.signed].join(",");
  const clientProof = Buffer.from(final.proof ?? "", "base64");
  let signature = "";
  const proof: Proof = async (identity, unguessableOnly) => {
    const entry = identity && unguessableOnly ? { ...identity, secret: undefined } : identity;
    const secrets = entry ? await accounts.scram.secretsOf(entry, salting) : [];
    const match = secrets.find(({ keys }) => isProven(clientProof, keys, transcript));
    if (!match) return secrets.length > 0 ? "wrong-password" : "unusable-password";
    signature = createHmac("sha256", match.keys.serverKey).update(transcript).digest("base64");
    return match.evidence;
  };
  const result = await accounts.admit({ ...claim, mechanism: exchange.mechanism }, proof, client);
  // Not every protocol can carry data with its OK, so it is one more challenge (RFC 4422 §5).
  if (result.outcome === "accepted" && (await ask(exchange, `v=${signature}`)) !== "") {
    throw new ExchangeEnded("malformed");
  }
  return result;
}

export type SaslResult =
  LoginResult | { readonly outcome: "unknown-mechanism" | "cancelled" | "malformed" };

/** What every protocol tells the client, each with its own codes. */
export const SASL_FAILURES = {
  refused: "Wrong user name or password",
  unavailable: "Temporary authentication failure",
  "unknown-mechanism": "Unknown authentication mechanism",
  cancelled: "Authentication cancelled",
  malformed: "Cannot decode the response",
};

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
