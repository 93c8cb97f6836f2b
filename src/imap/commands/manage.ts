// CREATE, DELETE, RENAME, SUBSCRIBE and UNSUBSCRIBE (RFC 3501 §6.3.3 to §6.3.7).
import type { MailboxName } from "../../store/mail/mailbox-reads.ts";
import { locateMailbox, readMailboxName } from "../mailboxes.ts";
import { ok, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import { closeSelected } from "./select.ts";

async function readPlace(request: UserRequest): Promise<MailboxName> {
  return locateMailbox(request, await readMailboxName(request));
}

export async function create(request: UserRequest): Promise<Reply> {
  const place = await readPlace(request);
  request.reader.end();
  await request.state.store.write("createMailbox", place);
  return ok();
}

export async function remove(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const place = await readPlace(request);
  reader.end();
  const id = await state.store.write("deleteMailbox", place);
  if (state.view?.mailboxId === id) closeSelected(state);
  return ok();
}

/** Sessions that have it selected go on under the new name (RFC 2180 §3.4). */
export async function rename(request: UserRequest): Promise<Reply> {
  const place = await readPlace(request);
  const target = await readPlace(request);
  request.reader.end();
  await request.state.store.write("renameMailbox", { ...place, newName: target.name });
  return ok();
}

export async function subscribe(request: UserRequest, subscribed: boolean): Promise<Reply> {
  const place = await readPlace(request);
  request.reader.end();
  await request.state.store.write("setSubscribed", { ...place, subscribed });
  return ok();
}
