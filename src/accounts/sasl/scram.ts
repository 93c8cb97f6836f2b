// SCRAM-SHA-256 and SCRAM-SHA-256-PLUS, as the server (RFC 5802, RFC 7677).
import { createHash, createHmac, randomBytes } from "node:crypto";
import type { ScramKeys } from "../../config/stored-password.ts";
import type { ClientConnection } from "../../net/service.ts";
import type { Accounts, LoginResult } from "../accounts.ts";
import type { Proof } from "../proofs.ts";
import { isSameSecret } from "../schemes/verify.ts";
import { ask, ExchangeEnded, type SaslExchange } from "./exchange.ts";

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

export async function runScram(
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
