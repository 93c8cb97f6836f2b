// The one way from a name on the wire to a mailbox in the store, and back.
import type { Mailbox, MailboxName } from "../store/mail/mailbox-reads.ts";
import { MAX_MAILBOX_NAME_LENGTH } from "../store/mail/mailbox-writes.ts";
import { CommandError, no } from "./reply.ts";
import type { UserRequest } from "./state.ts";
import { decodeMailboxName, encodeMailboxName, normalizeInbox } from "./syntax/mailbox-name.ts";
import { formatAtomOrString } from "./syntax/strings.ts";

/** Modified UTF-7 takes up to five bytes for a character. */
const MAX_ENCODED_LENGTH = 5 * MAX_MAILBOX_NAME_LENGTH;

async function readEncodedName({ reader }: UserRequest): Promise<string> {
  const text = await reader.space().string();
  if (text.length <= MAX_ENCODED_LENGTH) return text;
  throw new CommandError(no("[LIMIT] The mailbox name is too long"));
}

/** Reads the next argument, with the space before it. */
export async function readMailboxName(request: UserRequest): Promise<string> {
  const name = decodeMailboxName(await readEncodedName(request));
  if (name !== undefined) return normalizeInbox(name);
  throw new CommandError(no("[CANNOT] The mailbox name is not valid modified UTF-7"));
}

/** Like `readMailboxName`, but text that cannot be decoded is taken as it stands. */
export async function readListPattern(request: UserRequest): Promise<string> {
  const text = await readEncodedName(request);
  return decodeMailboxName(text) ?? text;
}

export function formatMailboxName(name: string): string {
  return formatAtomOrString(encodeMailboxName(name));
}

/** Whose mailbox a name stands for, and what they call it. It need not exist. */
export function locateMailbox({ user }: UserRequest, name: string): MailboxName {
  // A separator at the end only says that more levels may follow (RFC 3501 §6.3.3).
  return { accountId: user.accountId, name: name.replace(/\/$/, "") };
}

/** `codeIfMissing` is TRYCREATE for a mailbox that is to take messages (RFC 3501 §6.3.11). */
export async function resolveMailbox(
  request: UserRequest,
  name: string,
  codeIfMissing: "NONEXISTENT" | "TRYCREATE" = "NONEXISTENT",
): Promise<Mailbox> {
  const mailbox = await request.state.store.read("findMailbox", locateMailbox(request, name));
  if (!mailbox) throw new CommandError(no(`[${codeIfMissing}] No such mailbox`));
  return mailbox;
}
