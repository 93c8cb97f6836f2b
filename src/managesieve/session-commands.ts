// RFC 5804 §2.1 to §2.4, §2.13 and §2.14
import {
  mayLogInWithPassword,
  runSasl,
  type SaslResult,
  saslMechanisms,
} from "../accounts/sasl.ts";
import { toByteString } from "../message/header.ts";
import { TOO_MANY_FOR_USER } from "../net/service.ts";
import { EXTENSIONS } from "../sieve/capabilities.ts";
import { readWords } from "./reader.ts";
import { formatReply, formatString, no, ok, type Reply } from "./reply.ts";
import type { ManageSieveState, Request } from "./state.ts";

/** §1.7 */
export function capabilities({ accounts, client, account, config }: ManageSieveState): string[] {
  const offers: string[][] = [
    ["IMPLEMENTATION", "Pillarbox"],
    ["SIEVE", EXTENSIONS.join(" ")],
    ["NOTIFY", "mailto"],
    ["MAXREDIRECTS", String(config().sieve.max_redirects)],
    account ? ["OWNER", account.name] : ["SASL", saslMechanisms(accounts, client).join(" ")],
    ...(account || client.connection.tls ? [] : [["STARTTLS"]]),
    ["UNAUTHENTICATE"],
    ["VERSION", "1.0"],
  ];
  return offers.map((words) => words.map((word) => formatString(toByteString(word))).join(" "));
}

function conclude(state: ManageSieveState, result: SaslResult): Reply {
  switch (result.outcome) {
    case "accepted":
      if (!state.client.admitUser(result.account.name)) return no(TOO_MANY_FOR_USER, "TRYLATER");
      state.account = result.account;
      return ok("Logged in");
    case "refused":
      return no("Wrong user name or password");
    case "unavailable":
      return no("Temporary authentication failure", "TRYLATER");
    case "unknown-mechanism":
      return no("Unknown authentication mechanism");
    case "cancelled":
      return no("Authentication cancelled");
    case "malformed":
      return no("Cannot decode the response");
  }
}

export async function authenticate({ state, words }: Request): Promise<Reply> {
  const { client, accounts } = state;
  if (!mayLogInWithPassword(client.connection)) return no("Use STARTTLS first", "ENCRYPT-NEEDED");
  const [mechanism = "", initialResponse] = words;
  const challenge = async (text: string): Promise<string> => {
    client.connection.write(`${formatString(text)}\r\n`);
    return (await readWords(client)).join(" ");
  };
  const exchange = { mechanism, initialResponse, challenge, allowsMaster: true };
  return conclude(state, await runSasl(accounts, exchange, client));
}

export async function startTls({ state }: Request): Promise<Reply> {
  const { client } = state;
  if (client.connection.tls) return no("TLS is already active");
  client.connection.write(formatReply(ok("Begin TLS now")));
  await client.startTls();
  return ok("TLS is active", capabilities(state));
}

export function unauthenticate({ state }: Request): Reply {
  state.account = undefined;
  return ok("Logged out, and still connected");
}

export function logout({ state }: Request): Reply {
  state.hasLoggedOut = true;
  return ok("Goodbye");
}

export function noop({ words: [tag] }: Request): Reply {
  return { ...ok("Done"), code: tag === undefined ? undefined : `TAG ${formatString(tag)}` };
}
