// How a command ends (RFC 3501 §7.1), and how the mailbox layer's refusals are worded.

import type { Logger } from "../log/logger.ts";
import { MailboxRefusal, type RefusalReason } from "../mailbox/access.ts";
import { StoreError } from "../store/errors.ts";

export interface Reply {
  readonly status: "OK" | "NO" | "BAD";
  /** May begin with a response code in brackets (RFC 5530). Never holds what the client sent raw. */
  readonly text: string;
}

export function ok(text = "Done"): Reply {
  return { status: "OK", text };
}

export function no(text: string): Reply {
  return { status: "NO", text };
}

export function bad(text: string): Reply {
  return { status: "BAD", text };
}

/** Ends the command in hand with this reply. */
export class CommandError extends Error {
  constructor(readonly reply: Reply) {
    super(reply.text);
  }
}

export function syntaxError(text: string): CommandError {
  return new CommandError(bad(text));
}

/** Ends the connection, with its message in an untagged BYE. */
export class Farewell extends Error {}

/** RFC 5530 */
const REFUSAL_CODES: Record<RefusalReason, string> = {
  nonexistent: "NONEXISTENT",
  exists: "ALREADYEXISTS",
  forbidden: "NOPERM",
  expunged: "EXPUNGEISSUED",
  "over-quota": "OVERQUOTA",
  "too-big": "TOOBIG",
  limit: "LIMIT",
  use: "USEATTR",
  metadata: "METADATA TOOMANY",
  unavailable: "UNAVAILABLE",
  cannot: "CANNOT",
};

/** Throws an error again if it ends more than the command. */
export function replyToError(error: unknown, log: Logger): Reply {
  if (error instanceof CommandError) return error.reply;
  if (error instanceof MailboxRefusal)
    return no(`[${REFUSAL_CODES[error.reason]}] ${error.message}`);
  if (!(error instanceof StoreError)) throw error;
  log.error({ error: error.message }, "the store failed");
  const cause = error.kind === "full" ? "The server's disk is full" : "Local problem";
  return no(`[UNAVAILABLE] ${cause}, try again later`);
}
