// CAPA (RFC 2449 §5) and QUIT (RFC 1939 §6).
import { mayLogInWithPassword, saslMechanisms } from "../../accounts/sasl.ts";
import { listing, ok, type Reply } from "../reply.ts";
import type { Request } from "../state.ts";

const ALWAYS = ["TOP", "UIDL", "RESP-CODES", "AUTH-RESP-CODE", "PIPELINING", "EXPIRE NEVER"];

export function capabilities({ state }: Request): Reply {
  const { client, dependencies } = state;
  const names = [...ALWAYS];
  if (!client.connection.tls && !state.user) names.push("STLS");
  // What is offered before login is listed after it too (RFC 2449 §5).
  if (mayLogInWithPassword(client.connection)) names.push("USER");
  const mechanisms = saslMechanisms(dependencies.accounts, client);
  if (mechanisms.length > 0) names.push(`SASL ${mechanisms.join(" ")}`);
  return listing("Capabilities follow", names);
}

/** The only command that changes the mailbox. Its +OK comes after the commit is synced. */
export async function quit({ state }: Request): Promise<Reply> {
  state.hasQuit = true;
  await state.user?.maildrop.update();
  return ok("Bye");
}
