// Each command, and the state in which it is allowed (RFC 1939 §9).
import { auth, pass, startTls, user } from "./commands/login.ts";
import { list, markDeleted, reset, stat, uidl } from "./commands/messages.ts";
import { retrieve, top } from "./commands/retrieve.ts";
import { capabilities, quit } from "./commands/session.ts";
import { error, ok, type Reply } from "./reply.ts";
import type { MaildropRequest, Request } from "./state.ts";

/** Returns its reply rather than writing it; STLS alone has none left to give. */
type Handler<Given = Request> = (request: Given) => Promise<Reply | undefined> | Reply;

function beforeLogin(handler: Handler): Handler {
  return (request) => (request.state.user ? error("Already logged in") : handler(request));
}

function afterLogin(handler: Handler<MaildropRequest>): Handler {
  return (request) => {
    const maildrop = request.state.user?.maildrop;
    return maildrop ? handler({ ...request, maildrop }) : error("Log in first");
  };
}

export const COMMANDS: ReadonlyMap<string, Handler> = new Map<string, Handler>([
  ["CAPA", capabilities],
  ["QUIT", quit],

  ["AUTH", beforeLogin(auth)],
  ["PASS", beforeLogin(pass)],
  ["STLS", beforeLogin(startTls)],
  ["USER", beforeLogin(user)],

  ["DELE", afterLogin(markDeleted)],
  ["LIST", afterLogin(list)],
  ["NOOP", afterLogin(() => ok("Still here"))],
  ["RETR", afterLogin(retrieve)],
  ["RSET", afterLogin(reset)],
  ["STAT", afterLogin(stat)],
  ["TOP", afterLogin(top)],
  ["UIDL", afterLogin(uidl)],
]);
