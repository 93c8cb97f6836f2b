// The checkers' stages that lie outside a message. Those inside one are intake's.
import { refusalFor } from "../intake/refusals.ts";
import { formatVerdict, soften, type Verdict } from "../message/verdict.ts";
import type { Answered, Peer, Stages } from "../policy/checker.ts";
import { NAME_IN_DOUBT } from "./attributes.ts";
import type { SmtpState } from "./state.ts";

export function peerOf(state: SmtpState): Peer {
  return {
    role: state.role === "reinject" ? "lmtp" : state.role,
    client: state.client,
    get log() {
      return state.client.log;
    },
    get ip() {
      return state.client.connection.remoteIp;
    },
    get helo() {
      return state.greeting?.name ?? "";
    },
    get extended() {
      return state.greeting?.extended ?? false;
    },
    get tls() {
      return state.client.connection.tls;
    },
    get account() {
      return state.account;
    },
    get mechanism() {
      return state.mechanism;
    },
    get givenName() {
      const name = state.xclient?.NAME?.toLowerCase();
      if (name === undefined) return undefined;
      if (name === NAME_IN_DOUBT) return { isUncertain: true };
      return { reverse: name || undefined, confirmed: name || undefined, isUncertain: false };
    },
    get trusted() {
      return state.trusted;
    },
  };
}

/** Gives the refusal, which it has logged. */
export async function askCheckers(
  { checks, client, greeting, dependencies }: SmtpState,
  stage: (checker: Stages) => Answered,
): Promise<Verdict | undefined> {
  const forget = checks.mark();
  const found = await checks.ask(stage).catch((error: unknown) => refusalFor(error, client.log));
  if (!found) return undefined;
  forget();
  const refusal = dependencies.config().queue.soft_bounce ? soften(found) : found;
  const reason = { reply: formatVerdict(refusal), rule: refusal.rule };
  client.log.info({ helo: greeting?.name, ...reason }, "refused");
  return refusal;
}
