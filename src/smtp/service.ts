// The command loop of an SMTP connection (RFC 5321).

import { isUtf8 } from "node:buffer";
import { MAX_SASL_RESPONSE } from "../accounts/sasl.ts";
import { ConnectionError } from "../net/connection.ts";
import { dismissal, type Service } from "../net/service.ts";
import { askCheckers } from "./checks.ts";
import { COMMANDS } from "./command-table.ts";
import { greet } from "./greeting.ts";
import { reviewReply } from "./refusals.ts";
import { CommandError, farewell, formatReply, type Reply, reply } from "./reply.ts";
import { type SmtpDependencies, type SmtpRole, SmtpState } from "./state.ts";

/** RFC 5321 §4.5.3.1.4 asks for 512, and the extensions that we offer for some 1,200 more. */
const MAX_COMMAND_LENGTH = 4096;
const MAX_AUTH_COMMAND_LENGTH = MAX_SASL_RESPONSE + 64;
/** The rest of a line that is too long is skipped, unless it goes on beyond this. */
const MAX_SKIPPED_LENGTH = 64 * 1024;
const MAX_ERRORS = 20;
const ERRORS_WITHOUT_DELAY = 10;

const LINE_TOO_LONG = reply(500, "5.5.2", "Line too long");

async function runCommand(state: SmtpState, line: Buffer): Promise<Reply | undefined> {
  const text = line.toString("utf8").trim();
  const [verb = ""] = text.split(/[ \t]/, 1);
  const name = verb.toUpperCase();
  if (line.length > (name === "AUTH" ? MAX_AUTH_COMMAND_LENGTH : MAX_COMMAND_LENGTH)) {
    return LINE_TOO_LONG;
  }
  const command = COMMANDS.get(name);
  if (!command) {
    const refusal = await askCheckers(state, (checker) => checker.unknown?.(text));
    return refusal ?? reply(500, "5.5.2", "Command not recognized");
  }
  // A name in some old character set is no reason to turn a client away at the door.
  const isText = isUtf8(line) || name === "EHLO" || name === "HELO";
  if (!isText || line.includes(0)) {
    return reply(501, "5.5.2", "The command is not valid UTF-8 text");
  }
  return command(state, text.slice(verb.length).trimStart());
}

function replyToStop({ client }: SmtpState): Reply {
  const reason = dismissal(client);
  return farewell(reason ? reply(421, "4.7.0", reason) : reply(421, "4.3.2", "Shutting down"));
}

function replyToError(state: SmtpState, error: unknown): Reply {
  if (error instanceof CommandError) return error.reply;
  if (!(error instanceof ConnectionError)) {
    state.client.log.error({ err: error }, "unexpected error");
    return farewell(reply(421, "4.3.0", "Local problem, try again later"));
  }
  if (error.kind === "line-too-long") return farewell(LINE_TOO_LONG);
  if (error.kind === "timeout") return farewell(reply(421, "4.4.2", "Idle for too long"));
  if (error.kind === "interrupted") return replyToStop(state);
  throw error;
}

async function nextReply(state: SmtpState): Promise<Reply | undefined> {
  const { connection, stopping } = state.client;
  if (state.errors >= MAX_ERRORS) return farewell(reply(421, "4.7.0", "Too many errors"));
  connection.timeoutMs = state.dependencies.config().smtp.idle_timeout;
  try {
    // A message that is under way may finish when the server stops.
    const interrupt = state.transaction ? undefined : stopping;
    const line = await connection.readLine(MAX_SKIPPED_LENGTH, interrupt);
    if (dismissal(state.client)) return replyToStop(state);
    const answer = await runCommand(state, line).catch((error) => replyToError(state, error));
    return answer && reviewReply(state, line, answer);
  } catch (error) {
    return replyToError(state, error);
  }
}

/** Slows down a client that guesses at addresses. */
async function tarpit(state: SmtpState, answer: Reply): Promise<void> {
  if (answer.code < 400 || state.errors < ERRORS_WITHOUT_DELAY || state.trusted) return;
  await Bun.sleep(state.dependencies.config().limits.error_delay);
}

async function converse(state: SmtpState): Promise<void> {
  const { connection } = state.client;
  const isInner = state.role === "lmtp" || state.role === "reinject";
  try {
    const greeting = await greet(state);
    connection.write(formatReply(greeting));
    if (greeting.closes) return;
    for (;;) {
      const answer = await nextReply(state);
      if (!answer) continue;
      await tarpit(state, answer);
      connection.write(formatReply(answer).repeat(answer.copies ?? 1));
      if (answer.closes || answer.code === 421 || answer.code === 521) return;
      // The server in front cannot help it if many of its recipients are unknown.
      if (answer.code >= 500 && !(isInner && state.transaction)) state.errors++;
    }
  } finally {
    await state.endTransaction();
    await state.checks.close();
  }
}

export function createSmtpService(dependencies: SmtpDependencies, role: SmtpRole): Service {
  return {
    serve: (client) => converse(new SmtpState(dependencies, client, role)),
    busyReply: formatReply(reply(421, "4.3.2", "Too many connections, try again later")),
  };
}
