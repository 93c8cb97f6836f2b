// RFC 4954
import { MAX_SASL_RESPONSE, mayLogInWithPassword, runSasl } from "../../accounts/sasl.ts";
import { TOO_MANY_FOR_USER } from "../../net/service.ts";
import { farewell, formatReply, type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

export async function auth(state: SmtpState, argument: string): Promise<Reply> {
  const { connection } = state.client;
  if (state.role !== "submission") {
    return reply(503, "5.5.1", "No logins on this port: use the submission port");
  }
  if (!mayLogInWithPassword(connection)) return reply(538, "5.7.11", "Use STARTTLS first");
  if (state.account) return reply(503, "5.5.1", "Already logged in");

  const [mechanism = "", initialResponse, ...extra] = argument.split(/ +/);
  if (mechanism === "" || extra.length > 0) return reply(501, "5.5.4", "Syntax: AUTH mechanism");
  const challenge = async (text: string): Promise<string> => {
    connection.write(formatReply({ code: 334, text }));
    return (await connection.readLine(MAX_SASL_RESPONSE)).toString("latin1");
  };
  const exchange = { mechanism, initialResponse, challenge };
  const result = await runSasl(state.dependencies.accounts, exchange, state.client);

  switch (result.outcome) {
    case "accepted":
      if (!state.client.admitUser(result.account.name)) {
        return farewell(reply(421, "4.7.0", TOO_MANY_FOR_USER));
      }
      state.account = result.account;
      state.mechanism = mechanism.toUpperCase();
      return reply(235, "2.7.0", "Authentication successful");
    case "refused":
      if (!state.dependencies.accounts.throttle.hasFailedTooOften(state.client)) {
        return reply(535, "5.7.8", "Wrong user name or password");
      }
      return farewell(reply(421, "4.7.0", "Too many failed logins"));
    case "unavailable":
      return reply(454, "4.7.0", "Temporary authentication failure");
    case "unknown-mechanism":
      return reply(504, "5.5.4", "Unknown authentication mechanism");
    case "cancelled":
      return reply(501, "5.7.0", "Authentication cancelled");
    case "malformed":
      return reply(501, "5.5.2", "Cannot decode the response");
  }
}
