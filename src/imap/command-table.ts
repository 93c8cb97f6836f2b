// Each command, and the state in which it is allowed (RFC 3501 §6).

import { deleteAcl, getAcl, listRights, myRights, setAcl } from "./commands/acl.ts";
import { append } from "./commands/append.ts";
import { compress } from "./commands/compress.ts";
import { copy, move } from "./commands/copy.ts";
import { enable } from "./commands/enable.ts";
import { close, expunge } from "./commands/expunge.ts";
import { fetch } from "./commands/fetch.ts";
import { idle } from "./commands/idle.ts";
import { list, lsub } from "./commands/list.ts";
import { authenticate, login } from "./commands/login.ts";
import { create, remove, rename, subscribe } from "./commands/manage.ts";
import { getMetadata, setMetadata } from "./commands/metadata.ts";
import { notify } from "./commands/notify.ts";
import { getQuota, getQuotaRoot, setQuota } from "./commands/quota.ts";
import { cancelUpdate, search, sort, thread } from "./commands/search.ts";
import { select, unselect } from "./commands/select.ts";
import { capability, id, logout, namespace, noop } from "./commands/simple.ts";
import { startTls } from "./commands/starttls.ts";
import { status } from "./commands/status.ts";
import { store } from "./commands/store.ts";
import { bad, no, type Reply } from "./reply.ts";
import { refreshRights } from "./selected/updates.ts";
import type { Request, SelectedRequest, UserRequest } from "./state.ts";

/** Returns its tagged reply rather than writing it; STARTTLS alone has none left to give. */
type Handler<Given> = (request: Given) => Promise<Reply | undefined> | Reply;

export interface Command {
  readonly run: Handler<Request>;
  /** No EXPUNGE may be sent with it, since the client relies on its numbers (RFC 3501 §7.4.1). */
  readonly keepsNumbers?: boolean;
}

function always(run: Handler<Request>): Command {
  return { run };
}

function beforeLogin(handler: Handler<Request>): Command {
  return { run: (request) => (request.state.user ? bad("Already logged in") : handler(request)) };
}

function afterLogin(handler: Handler<UserRequest>): Command {
  return {
    run(request) {
      const { user } = request.state;
      return user ? handler({ ...request, user }) : bad("Log in first");
    },
  };
}

function selected(handler: Handler<SelectedRequest>, byUid = false): Command {
  return afterLogin(async (request) => {
    const { view } = request.state;
    if (!view) return bad("Select a mailbox first");
    if (!(await refreshRights(request.state, view))) return no("[NONEXISTENT] No such mailbox");
    return handler({ ...request, view, byUid });
  });
}

function selectedByUid(handler: Handler<SelectedRequest>): Command {
  return selected(handler, true);
}

export const COMMANDS: ReadonlyMap<string, Command> = new Map<string, Command>([
  ["CAPABILITY", always(capability)],
  ["ID", always(id)],
  ["LOGOUT", always(logout)],
  ["NOOP", always(noop)],

  ["AUTHENTICATE", beforeLogin(authenticate)],
  ["LOGIN", beforeLogin(login)],
  ["STARTTLS", beforeLogin(startTls)],

  ["APPEND", afterLogin(append)],
  ["COMPRESS", afterLogin(compress)],
  ["CREATE", afterLogin(create)],
  ["DELETE", afterLogin(remove)],
  ["ENABLE", afterLogin(enable)],
  ["EXAMINE", afterLogin((request) => select(request, true))],
  ["GETMETADATA", afterLogin(getMetadata)],
  ["GETQUOTA", afterLogin(getQuota)],
  ["GETQUOTAROOT", afterLogin(getQuotaRoot)],
  ["IDLE", afterLogin(idle)],
  ["LIST", afterLogin(list)],
  ["LSUB", afterLogin(lsub)],
  ["NAMESPACE", afterLogin(namespace)],
  ["NOTIFY", afterLogin(notify)],
  ["RENAME", afterLogin(rename)],
  ["SELECT", afterLogin((request) => select(request, false))],
  ["SETMETADATA", afterLogin(setMetadata)],
  ["SETQUOTA", afterLogin(setQuota)],
  ["STATUS", afterLogin(status)],
  ["SUBSCRIBE", afterLogin((request) => subscribe(request, true))],
  ["UNSUBSCRIBE", afterLogin((request) => subscribe(request, false))],

  ["DELETEACL", afterLogin(deleteAcl)],
  ["GETACL", afterLogin(getAcl)],
  ["LISTRIGHTS", afterLogin(listRights)],
  ["MYRIGHTS", afterLogin(myRights)],
  ["SETACL", afterLogin(setAcl)],

  ["CANCELUPDATE", selected(cancelUpdate)],
  ["CHECK", selected(noop)],
  ["CLOSE", selected(close)],
  ["COPY", selected(copy)],
  ["EXPUNGE", selected(expunge)],
  ["FETCH", { ...selected(fetch), keepsNumbers: true }],
  ["MOVE", selected(move)],
  ["SEARCH", { ...selected(search), keepsNumbers: true }],
  ["SORT", { ...selected(sort), keepsNumbers: true }],
  ["STORE", { ...selected(store), keepsNumbers: true }],
  ["THREAD", { ...selected(thread), keepsNumbers: true }],
  ["UNSELECT", selected(unselect)],

  ["UID COPY", selectedByUid(copy)],
  ["UID EXPUNGE", selectedByUid(expunge)],
  ["UID FETCH", selectedByUid(fetch)],
  ["UID MOVE", selectedByUid(move)],
  ["UID SEARCH", selectedByUid(search)],
  ["UID SORT", selectedByUid(sort)],
  ["UID STORE", selectedByUid(store)],
  ["UID THREAD", selectedByUid(thread)],
]);
