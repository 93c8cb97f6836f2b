// CREATE, DELETE, RENAME, SUBSCRIBE and UNSUBSCRIBE (RFC 3501 §6.3.3 to §6.3.7).
import type { MailboxName } from "../../store/mail/mailbox-reads.ts";
import { isWithin } from "../../store/mail/mailbox-writes.ts";
import { parseSharedName } from "../../store/mail/shared.ts";
import {
  formatMailboxId,
  locateNewMailbox,
  readMailboxName,
  resolveMailbox,
  trimSeparator,
} from "../mailboxes.ts";
import { CommandError, no, ok, type Reply } from "../reply.ts";
import type { UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";
import { closeSelected } from "./select.ts";

/** \All and \Flagged are missing, because they would have to show the messages of other mailboxes. */
const SPECIAL_USES = ["\\Archive", "\\Drafts", "\\Junk", "\\Sent", "\\Trash"];

/** `(USE (\Sent))`, if it is there (RFC 6154 §3). */
async function readSpecialUse(reader: CommandReader): Promise<string | undefined> {
  if (!reader.nextIs("(")) return undefined;
  reader.expect("(USE");
  const words = await reader.space().list(() => reader.require(/\\[\w$-]+/y, "a special use"));
  reader.expect(")");
  const [word, ...more] = words;
  if (word === undefined) return undefined;
  const use = SPECIAL_USES.find((known) => known.toLowerCase() === word.toLowerCase());
  if (use && more.length === 0) return use;
  throw new CommandError(no(`[USEATTR] A mailbox may have one of ${SPECIAL_USES.join(" ")}`));
}

/** Where a mailbox that is to go is now. A name of one's own may be just a level above others. */
async function locateOldMailbox(request: UserRequest, path: string): Promise<MailboxName> {
  if (!parseSharedName(path)) return { accountId: request.user.accountId, name: path };
  const { accountId, name } = await resolveMailbox(request, path, "x");
  return { accountId, name };
}

export async function create(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const name = await readMailboxName(request);
  const specialUse = await readSpecialUse(reader);
  reader.end();
  const place = await locateNewMailbox(request, name);
  if (specialUse && place.accountId !== user.accountId) {
    return no("[USEATTR] Only the owner can give a mailbox a use");
  }
  const id = specialUse
    ? await state.store.write("createSpecialMailbox", { ...place, specialUse })
    : await state.store.write("createMailbox", place);
  return ok(`[MAILBOXID ${formatMailboxId(id)}] Done`);
}

export async function remove(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = trimSeparator(await readMailboxName(request));
  reader.end();
  const id = await state.store.write("deleteMailbox", await locateOldMailbox(request, name));
  if (state.view?.mailboxId === id) closeSelected(state);
  return ok();
}

async function listMovableIds({ state, user }: UserRequest, top: string): Promise<number[]> {
  const query = { accountId: user.accountId, account: user.account.name };
  const usable = await state.store.read("listUsableMailboxes", query);
  const movable = usable.filter(({ path, rights }) => isWithin(path, top) && rights.includes("x"));
  return movable.map(({ id }) => id);
}

/** Sessions that have it selected go on under the new name (RFC 2180 §3.4). */
export async function rename(request: UserRequest): Promise<Reply> {
  const { state, reader, user } = request;
  const name = trimSeparator(await readMailboxName(request));
  const newName = await readMailboxName(request);
  reader.end();
  const place = await locateOldMailbox(request, name);
  const target = await locateNewMailbox(request, newName);
  if (target.accountId !== place.accountId) return no("[CANNOT] A mailbox cannot change its owner");

  const isOwn = place.accountId === user.accountId;
  // Its messages would land under other grants, which could let this user read them.
  if (!isOwn && place.name === "INBOX") return no("[CANNOT] Only its owner can rename INBOX");
  const onlyIds = isOwn ? undefined : await listMovableIds(request, name);
  await state.store.write("renameMailbox", { ...place, newName: target.name, onlyIds });
  return ok();
}

/** The name is not looked up, so the answer tells nothing of other people's mailboxes. */
export async function subscribe(request: UserRequest, subscribed: boolean): Promise<Reply> {
  const { state, reader, user } = request;
  const name = trimSeparator(await readMailboxName(request));
  reader.end();
  await state.store.write("setSubscribed", { accountId: user.accountId, name, subscribed });
  return ok();
}
