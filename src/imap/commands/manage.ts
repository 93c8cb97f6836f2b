// CREATE, DELETE, RENAME, SUBSCRIBE and UNSUBSCRIBE (RFC 3501 §6.3.3 to §6.3.7).
import type { Mailbox, MailboxName } from "../../store/mail/mailbox-reads.ts";
import { isWithin } from "../../store/mail/mailbox-writes.ts";
import { type MessageRanges, WRITE_BATCH_SIZE } from "../../store/mail/message-reads.ts";
import { parseSharedName } from "../../store/mail/rights.ts";
import {
  formatMailboxId,
  locateNewMailbox,
  readMailboxName,
  resolveMailbox,
  trimSeparator,
} from "../mailboxes.ts";
import { CommandError, no, ok, type Reply } from "../reply.ts";
import { readNumbering } from "../selected/updates.ts";
import type { ImapState, UserRequest } from "../state.ts";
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

/** All that the mailbox holds, in pieces for one commit each. */
async function planSteps(state: ImapState, { id, uidNext }: Mailbox): Promise<MessageRanges[]> {
  const numbering = await readNumbering(state, id, uidNext);
  const batches = numbering.batches(numbering.all, WRITE_BATCH_SIZE);
  return Array.from(batches, (ranges) => ({ mailboxId: id, ranges }));
}

export async function remove(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = trimSeparator(await readMailboxName(request));
  reader.end();
  const place = await locateOldMailbox(request, name);
  const mailbox = place.name === "INBOX" ? undefined : await state.store.read("findMailbox", place);
  // The last step goes with the mailbox, so that a small one is deleted in one commit.
  for (const messages of mailbox ? (await planSteps(state, mailbox)).slice(0, -1) : []) {
    await state.store.write("removeMessages", messages);
  }
  const id = await state.store.write("deleteMailbox", place);
  if (state.view?.mailboxId === id) closeSelected(state);
  return ok();
}

async function listMovableIds({ state, user }: UserRequest, top: string): Promise<number[]> {
  const query = { accountId: user.accountId, account: user.account.name };
  const usable = await state.store.read("listUsableMailboxes", query);
  const movable = usable.filter(({ path, rights }) => isWithin(path, top) && rights.includes("x"));
  return movable.map(({ id }) => id);
}

/** INBOX and what is below it stay, and only its messages move (RFC 3501 §6.3.5). */
async function renameInbox(request: UserRequest, target: MailboxName): Promise<Reply> {
  const { state } = request;
  const inbox = await resolveMailbox(request, "INBOX", "");
  const targetId = await state.store.write("createMailbox", target);
  for (const messages of await planSteps(state, inbox)) {
    await state.store.write("moveMessages", { ...messages, targetId });
  }
  return ok();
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
  if (place.name === "INBOX") {
    // Its messages would land under other grants, which could let another user read them.
    return isOwn ? renameInbox(request, target) : no("[CANNOT] Only its owner can rename INBOX");
  }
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
