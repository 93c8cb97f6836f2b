// A server for which we are the backup says that it is back (RFC 1985).

import { errorText } from "../../log/logger.ts";
import { normalizeDomain } from "../../message/address.ts";
import { flushQueue } from "../../queue/flush.ts";
import { askCheckers } from "../checks.ts";
import { type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

export function offersEtrn({ dependencies, role }: SmtpState): boolean {
  return role === "mx" && dependencies.config().routing.relay_domains.length > 0;
}

/** Anyone may ask: the mail goes where it would have gone anyway, never to the one who asks. */
export async function etrn(state: SmtpState, argument: string): Promise<Reply> {
  if (!offersEtrn(state)) return reply(502, "5.5.1", "ETRN is not offered");
  const domain = normalizeDomain(argument.replace(/^[@#]/, ""));
  if (!domain) return reply(501, "5.5.4", "Syntax: ETRN domain");
  // It makes work for the queue, so a connection gets only so many.
  state.errors++;
  const refusal = await askCheckers(state, (checker) => checker.etrn?.(domain));
  if (refusal) return refusal;

  const { router, store } = state.dependencies;
  try {
    if ((await router.classOf({ local: "etrn", domain })) !== "relay") {
      return reply(459, "4.7.1", `Node ${domain} not allowed: no mail is relayed for it`);
    }
    const recipients = await flushQueue(store, domain);
    state.client.log.info({ domain, recipients }, "flushed by ETRN");
    // The same whether or not any waits, which is no stranger's business (RFC 1985 §5.1).
    return reply(250, "2.0.0", `Queuing for node ${domain} started`);
  } catch (error) {
    state.client.log.error({ error: errorText(error) }, "ETRN failed");
    return reply(458, "4.3.0", `Unable to queue messages for node ${domain}`);
  }
}
