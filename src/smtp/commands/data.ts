// The two ways to send the content: DATA, and BDAT (RFC 3030).
import { tooLarge } from "../../intake/refusals.ts";
import type { MailTransaction } from "../../intake/transaction.ts";
import { isSuccess } from "../../message/verdict.ts";
import { dismissal } from "../../net/service.ts";
import { DataDecoder } from "../data-decoder.ts";
import { farewell, formatReply, type Reply, reply } from "../reply.ts";
import type { SmtpState } from "../state.ts";

/**
 * A sender hears a refusal only after its last byte, and if cut off would send it all again. So
 * this much beyond the size limit is read and thrown away.
 */
const MAX_OVERRUN = 256 * 1024 * 1024;

/** RFC 2033 §4.2 asks for 503. */
function noRecipients({ role }: SmtpState): Reply {
  return reply(role === "lmtp" ? 503 : 554, "5.5.1", "No valid recipients");
}

function cutOff(state: SmtpState, size: number): Reply | undefined {
  const config = state.dependencies.config();
  return size > config.smtp.max_message_size + MAX_OVERRUN ? farewell(tooLarge(config)) : undefined;
}

async function finish(state: SmtpState, transaction: MailTransaction): Promise<Reply> {
  // The login may have been revoked while the content arrived.
  const reason = state.account && dismissal(state.client);
  if (reason) return farewell(reply(421, "4.7.0", reason));
  const verdict = await transaction.finish();
  await state.endTransaction();
  if (isSuccess(verdict)) state.errors = 0;
  return verdict;
}

/** RFC 2033 §4.2: a reply for each RCPT that was taken. One commit serves them all. */
async function finishLast(state: SmtpState, transaction: MailTransaction): Promise<Reply> {
  const copies = state.role === "lmtp" ? transaction.accepted.length : 1;
  return { ...(await finish(state, transaction)), copies };
}

export async function data(
  state: SmtpState,
  argument: string,
  transaction: MailTransaction,
): Promise<Reply> {
  const { connection } = state.client;
  if (argument !== "") return reply(501, "5.5.4", "Syntax: DATA");
  if (transaction.accepted.length === 0) return noRecipients(state);
  const start = await transaction.beginContent(false);
  if (!isSuccess(start)) return start;

  connection.write(formatReply({ code: 354, text: "End data with <CR><LF>.<CR><LF>" }));
  const decoder = new DataDecoder();
  for (;;) {
    const { content, rest } = decoder.decode(await connection.readChunk());
    if (rest) connection.unread(rest);
    await transaction.write(content);
    if (rest) return finishLast(state, transaction);
    const refusal = cutOff(state, transaction.size);
    if (refusal) return refusal;
  }
}

export async function bdat(state: SmtpState, argument: string): Promise<Reply> {
  const [, digits, last] = /^(\d{1,20})( +LAST)?$/i.exec(argument) ?? [];
  // Without a size there is no telling where the next command starts.
  if (!digits) return farewell(reply(501, "5.5.4", "Syntax: BDAT size [LAST]"));
  const size = Number(digits);
  const refusal = cutOff(state, size + (state.transaction?.size ?? 0));
  if (refusal) return refusal;

  // The chunk is on its way whatever we think of the command, and must not be read as commands.
  const transaction = state.transaction?.accepted.length ? state.transaction : undefined;
  const start = state.chunking ? undefined : await transaction?.beginContent(true);
  const isTaken = !start || isSuccess(start);
  for await (const chunk of state.client.connection.readCounted(size)) {
    if (isTaken) await transaction?.write(chunk);
  }
  if (!state.transaction) return reply(503, "5.5.1", "Send MAIL first");
  if (!transaction) {
    await state.endTransaction();
    return noRecipients(state);
  }
  if (!isTaken) {
    const copies = last && state.role === "lmtp" ? transaction.accepted.length : 1;
    await state.endTransaction();
    return { ...start, copies };
  }
  if (last) return finishLast(state, transaction);
  if (transaction.isRefused) return finish(state, transaction);
  state.chunking = true;
  return reply(250, "2.0.0", `${size} bytes received`);
}
