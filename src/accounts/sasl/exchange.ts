/** The longest response, in base64 (RFC 4954 §4). */
export const MAX_SASL_RESPONSE = 12_288;

export interface SaslExchange {
  readonly mechanism: string;
  /** In base64, or `=` for an empty one. */
  readonly initialResponse?: string;
  /** Whether one of `login.master_users` may act as another user in this protocol. */
  readonly allowsMaster?: boolean;
  /** Sends a challenge and returns the client's line, both in base64. */
  challenge(text: string): Promise<string>;
}

export class ExchangeEnded extends Error {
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
