import { isLoopback } from "../message/ip.ts";
import { askCheckers } from "./checks.ts";
import { farewell, type Reply, reply } from "./reply.ts";
import type { SmtpState } from "./state.ts";

/** The first reply of a connection, and again after XCLIENT. */
export async function greet(state: SmtpState): Promise<Reply> {
  const { role, client, dependencies } = state;
  if (role === "reinject" && !state.trusted && !isLoopback(client.connection.remoteIp)) {
    return farewell(reply(554, "5.7.1", "This port is for content filters"));
  }
  const refusal = await askCheckers(state, (checker) => checker.connect?.());
  if (refusal) return farewell(refusal);
  const { hostname } = dependencies.config();
  return { code: 220, text: `${hostname} ${role === "lmtp" ? "LMTP" : "ESMTP"} Pillarbox` };
}
