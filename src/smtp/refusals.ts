import { soften } from "../message/verdict.ts";
import { formatReply, type Reply } from "./reply.ts";
import type { SmtpState } from "./state.ts";

const ABOUT_MAIL = /^(?:EHLO|HELO|LHLO|MAIL|RCPT)\b/i;
const MAX_LOGGED_LENGTH = 300;

/**
 * Logs a refusal that ended a command before intake saw it, so that `trace` knows of it too.
 * A verdict, which has a rule, has been logged by whoever decided.
 */
export function reviewReply(state: SmtpState, line: Buffer, answer: Reply): Reply {
  if (answer.code < 400) return answer;
  const command = line.toString("utf8", 0, MAX_LOGGED_LENGTH).trim();
  if (!ABOUT_MAIL.test(command)) return answer;
  const given = state.dependencies.config().queue.soft_bounce ? soften(answer) : answer;
  if ("rule" in answer) return given;

  const [, keyword = "", address] = /^\w+\s+(from|to):\s*<?([^>\s]*)/i.exec(command) ?? [];
  state.client.log.info(
    {
      queue_id: state.transaction?.queueId,
      helo: state.greeting?.name,
      ...(keyword ? { [keyword.toLowerCase()]: address } : { command }),
      reply: formatReply(given).trim(),
    },
    "refused",
  );
  return given;
}
