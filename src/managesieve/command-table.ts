// Each command, the state in which it is allowed, and its arguments (RFC 5804 §2).
import { no, ok, type Reply } from "./reply.ts";
import * as scripts from "./script-commands.ts";
import * as session from "./session-commands.ts";
import type { Request, UserRequest } from "./state.ts";

type Handler<Given = Request> = (request: Given) => Promise<Reply> | Reply;

interface Command {
  /** Brackets mark one that may be left out. */
  readonly operands: readonly string[];
  readonly run: Handler;
}

function always(run: Handler, ...operands: string[]): Command {
  return { operands, run };
}

function beforeLogin(handler: Handler, ...operands: string[]): Command {
  const run: Handler = (request) =>
    request.state.account ? no("Already logged in") : handler(request);
  return { operands, run };
}

function afterLogin(handler: Handler<UserRequest>, ...operands: string[]): Command {
  const run: Handler = (request) => {
    const { account } = request.state;
    return account ? handler({ ...request, account: account.name }) : no("Log in first");
  };
  return { operands, run };
}

export const COMMANDS: ReadonlyMap<string, Command> = new Map([
  ["CAPABILITY", always(({ state }) => ok("Done", session.capabilities(state)))],
  ["LOGOUT", always(session.logout)],
  ["NOOP", always(session.noop, "[tag]")],

  ["AUTHENTICATE", beforeLogin(session.authenticate, "mechanism", "[response]")],
  ["STARTTLS", beforeLogin(session.startTls)],

  ["CHECKSCRIPT", afterLogin(scripts.checkScript, "script")],
  ["DELETESCRIPT", afterLogin(scripts.deleteScript, "name")],
  ["GETSCRIPT", afterLogin(scripts.getScript, "name")],
  ["HAVESPACE", afterLogin(scripts.haveSpace, "name", "size")],
  ["LISTSCRIPTS", afterLogin(scripts.listScripts)],
  ["PUTSCRIPT", afterLogin(scripts.putScript, "name", "script")],
  ["RENAMESCRIPT", afterLogin(scripts.renameScript, "name", "new-name")],
  ["SETACTIVE", afterLogin(scripts.setActive, "name")],
  ["UNAUTHENTICATE", afterLogin(session.unauthenticate)],
]);
