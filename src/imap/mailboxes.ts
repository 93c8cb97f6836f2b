// The one way from a name on the wire to a mailbox in the store, and back. Rights are checked here.
import { isAscii } from "../message/address.ts";
import { fromByteString, toByteString } from "../message/header.ts";
import type { MailboxName } from "../store/mail/mailbox-reads.ts";
import { MAX_MAILBOX_NAME_LENGTH } from "../store/mail/mailbox-writes.ts";
import { ALL_RIGHTS, parseSharedName, type UsableMailbox } from "../store/mail/rights.ts";
import { CommandError, no } from "./reply.ts";
import { hasAllRights, hasAnyRight, notAllowed } from "./rights.ts";
import type { ImapState, UserRequest } from "./state.ts";
import type { CommandReader } from "./syntax/command-reader.ts";
import { decodeMailboxName, encodeMailboxName, normalizeInbox } from "./syntax/mailbox-name.ts";
import { formatAtomOrString, formatQuoted } from "./syntax/strings.ts";

/** Modified UTF-7 takes up to five bytes for a character. */
const MAX_ENCODED_LENGTH = 5 * MAX_MAILBOX_NAME_LENGTH;
/** Any of these lets a user know that the mailbox exists (RFC 4314 §4, under MYRIGHTS). */
const REVEALING_RIGHTS = "lrikxa";

async function readEncodedName(reader: CommandReader): Promise<string> {
  const text = await reader.string();
  if (text.length <= MAX_ENCODED_LENGTH) return text;
  throw new CommandError(no("[LIMIT] The mailbox name is too long"));
}

function decodeName({ speaksUtf8 }: ImapState, text: string): string | undefined {
  if (!speaksUtf8) return decodeMailboxName(text);
  const name = fromByteString(text);
  return toByteString(name) === text ? name : undefined;
}

/** Reads the name that the reader stands at. */
export async function readName(state: ImapState, reader: CommandReader): Promise<string> {
  const name = decodeName(state, await readEncodedName(reader));
  if (name !== undefined) return normalizeInbox(name);
  const encoding = state.speaksUtf8 ? "UTF-8" : "modified UTF-7";
  throw new CommandError(no(`[CANNOT] The mailbox name is not valid ${encoding}`));
}

/** Reads the next argument, with the space before it. */
export function readMailboxName({ state, reader }: UserRequest): Promise<string> {
  return readName(state, reader.space());
}

/** Like `readName`, but text that cannot be decoded is taken as it stands. */
export async function readListPattern(state: ImapState, reader: CommandReader): Promise<string> {
  const text = await readEncodedName(reader);
  return decodeName(state, text) ?? text;
}

export function formatMailboxName({ speaksUtf8 }: ImapState, name: string): string {
  if (!speaksUtf8) return formatAtomOrString(encodeMailboxName(name));
  return isAscii(name) ? formatAtomOrString(name) : formatQuoted(toByteString(name));
}

/** RFC 8474 §4. Ids are never reused, and a rename keeps them. */
export function formatMailboxId(id: number): string {
  return `(M${id})`;
}

/** A separator at the end only says that more levels may follow (RFC 3501 §6.3.3). */
export function trimSeparator(name: string): string {
  return name.replace(/\/$/, "");
}

/** Undefined too for a mailbox that the user may not know of. */
export async function findUsableMailbox(
  { state: { store }, user: { account, accountId } }: UserRequest,
  path: string,
): Promise<UsableMailbox | undefined> {
  const name = trimSeparator(path);
  const shared = parseSharedName(name);
  if (!shared) {
    const own = await store.read("findMailbox", { accountId, name });
    return own && { ...own, rights: ALL_RIGHTS };
  }
  const mailbox = await store.read("findSharedMailbox", { ...shared, account: account.name });
  return mailbox && hasAnyRight(mailbox.rights, REVEALING_RIGHTS) ? mailbox : undefined;
}

/** `needed` are the rights that the command takes. */
export async function resolveMailbox(
  request: UserRequest,
  name: string,
  needed: string,
): Promise<UsableMailbox> {
  const mailbox = await findUsableMailbox(request, name);
  // A mailbox that is to take messages could be made first (RFC 3501 §6.3.11).
  const code = needed === "i" ? "TRYCREATE" : "NONEXISTENT";
  if (!mailbox) throw new CommandError(no(`[${code}] No such mailbox`));
  if (!hasAllRights(mailbox.rights, needed)) throw notAllowed();
  return mailbox;
}

/** Whose mailbox a new name would be, and what they would call it. */
export async function locateNewMailbox(
  { state, user: { account, accountId } }: UserRequest,
  path: string,
): Promise<MailboxName> {
  const name = trimSeparator(path);
  // RFC 9051 §5.1
  if (state.speaksUtf8 && name !== name.normalize()) {
    throw new CommandError(no("[CANNOT] A mailbox name must be in Unicode's form NFC"));
  }
  const shared = parseSharedName(name);
  if (!shared) return { accountId, name };
  const query = { ...shared, account: account.name };
  const ownerId = await state.store.read("findCreatableAccountId", query);
  if (ownerId === undefined) throw notAllowed();
  return { accountId: ownerId, name: shared.name };
}
