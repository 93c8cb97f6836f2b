/** How a command ends (RFC 3501 §7.1). */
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
