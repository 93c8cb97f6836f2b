// USER and PASS (RFC 1939 §7), AUTH (RFC 5034) and STLS (RFC 2595 §4), with the codes of RFC 3206.
import {
  MAX_SASL_RESPONSE,
  mayLogInWithPassword,
  runSasl,
  type SaslResult,
  saslMechanisms,
} from "../../accounts/sasl.ts";
import { fromByteString } from "../../message/header.ts";
import { TOO_MANY_FOR_USER } from "../../net/service.ts";
import { Maildrop } from "../maildrop.ts";
import { error, listing, ok, type Reply } from "../reply.ts";
import type { Pop3State, Request } from "../state.ts";

const NEEDS_TLS = error("[AUTH] Use STLS first");

async function conclude(state: Pop3State, result: SaslResult): Promise<Reply> {
  switch (result.outcome) {
    case "accepted": {
      const { account } = result;
      // RFC 2449 §8.1.2: the password was right, so the client does not ask for another.
      if (!state.client.admitUser(account.name)) return error(`[IN-USE] ${TOO_MANY_FOR_USER}`);
      const maildrop = await Maildrop.open(state.dependencies.store, account.name);
      state.user = { account, maildrop };
      return ok("Logged in");
    }
    case "refused":
      return error("[AUTH] Wrong user name or password");
    case "unavailable":
      return error("[SYS/TEMP] Temporary authentication failure");
    case "unknown-mechanism":
      return error("Unknown authentication mechanism");
    case "cancelled":
      return error("Authentication cancelled");
    case "malformed":
      return error("Cannot decode the response");
  }
}

/** The answer is the same for every name, so it tells nobody which ones exist. */
export function user({ state, text }: Request): Reply {
  if (!mayLogInWithPassword(state.client.connection)) return NEEDS_TLS;
  state.userName = fromByteString(text).trim();
  return state.userName ? ok("Send PASS") : error("Expected a user name");
}

/** Spaces are part of the password. */
export async function pass({ state, text }: Request): Promise<Reply> {
  const { userName, client, dependencies } = state;
  if (!mayLogInWithPassword(client.connection)) return NEEDS_TLS;
  if (!userName) return error("Send USER first");
  state.userName = undefined;
  const credentials = { user: userName, password: fromByteString(text) };
  return conclude(state, await dependencies.accounts.logIn(credentials, client));
}

export async function auth({ state, words }: Request): Promise<Reply> {
  const { client, output } = state;
  const { accounts } = state.dependencies;
  const [mechanism, initialResponse] = words;
  // No RFC has this form, but Outlook asks it in place of CAPA.
  if (!mechanism) return listing("Mechanisms follow", saslMechanisms(accounts, client));
  if (!mayLogInWithPassword(client.connection)) return NEEDS_TLS;

  const challenge = async (text: string): Promise<string> => {
    output.line(`+ ${text}`);
    return (await client.connection.readLine(MAX_SASL_RESPONSE, client.stopping)).toString(
      "latin1",
    );
  };
  return conclude(
    state,
    await runSasl(accounts, { mechanism, initialResponse, challenge }, client),
  );
}

export async function startTls({ state }: Request): Promise<Reply | undefined> {
  if (state.client.connection.tls) return error("TLS is already active");
  state.userName = undefined;
  state.output.line("+OK Begin TLS now");
  await state.client.startTls();
  return undefined;
}
