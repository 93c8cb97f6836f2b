// LOGIN and AUTHENTICATE (RFC 3501 §6.2.2, §6.2.3), with SASL-IR (RFC 4959).
import type { Account } from "../../accounts/accounts.ts";
import {
  MAX_SASL_RESPONSE,
  mayLogInWithPassword,
  runSasl,
  type SaslResult,
} from "../../accounts/sasl.ts";
import { fromByteString } from "../../message/header.ts";
import { TOO_MANY_FOR_USER } from "../../net/service.ts";
import { formatCapabilities } from "../capabilities.ts";
import { bad, no, ok, type Reply } from "../reply.ts";
import type { ImapState, Request } from "../state.ts";

const NEEDS_TLS = no("[PRIVACYREQUIRED] Use STARTTLS first");

async function admit(state: ImapState, account: Account): Promise<Reply> {
  const { store, client } = state;
  if (!client.admitUser(account.name)) return no(`[LIMIT] ${TOO_MANY_FOR_USER}`);
  const known = await store.read("findAccountId", account.name);
  state.user = { account, accountId: known ?? (await store.write("ensureAccount", account.name)) };
  return ok(`[${formatCapabilities(state)}] Logged in`);
}

async function conclude(state: ImapState, result: SaslResult): Promise<Reply> {
  switch (result.outcome) {
    case "accepted":
      return admit(state, result.account);
    case "refused":
      return no("[AUTHENTICATIONFAILED] Wrong user name or password");
    case "unavailable":
      return no("[UNAVAILABLE] Temporary authentication failure");
    case "unknown-mechanism":
      return no("Unknown authentication mechanism");
    case "cancelled":
      return bad("Authentication cancelled");
    case "malformed":
      return bad("Cannot decode the response");
  }
}

export async function login({ state, reader }: Request): Promise<Reply> {
  if (!mayLogInWithPassword(state.client.connection)) return NEEDS_TLS;
  const user = fromByteString(await reader.space().string());
  const password = fromByteString(await reader.space().string());
  reader.end();
  const { accounts } = state.dependencies;
  return conclude(state, await accounts.logIn({ user, password }, state.client));
}

export async function authenticate({ state, reader }: Request): Promise<Reply> {
  const { connection, stopping } = state.client;
  if (!mayLogInWithPassword(connection)) return NEEDS_TLS;
  const mechanism = reader.space().word("a mechanism");
  const initialResponse = reader.hasMore() ? await reader.string() : undefined;
  reader.end();

  const challenge = async (text: string): Promise<string> => {
    state.output.prompt(text);
    return (await connection.readLine(MAX_SASL_RESPONSE, stopping)).toString("latin1");
  };
  const exchange = { mechanism, initialResponse, challenge, allowsMaster: true };
  return conclude(state, await runSasl(state.dependencies.accounts, exchange, state.client));
}
