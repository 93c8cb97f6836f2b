import { formatReply, type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

export async function startTls(state: SmtpState, argument: string): Promise<Reply | undefined> {
  const { connection } = state.client;
  if (argument !== "") return reply(501, "5.5.4", "Syntax: STARTTLS");
  if (connection.tls) return reply(503, "5.5.1", "TLS is already active");

  connection.write(formatReply(reply(220, "2.0.0", "Ready to start TLS")));
  await state.client.startTls();
  // RFC 3207 §4.2: nothing that was learned in the clear may be kept.
  state.greeting = undefined;
  state.account = undefined;
  await state.endTransaction();
  return undefined;
}
