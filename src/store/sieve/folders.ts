// Filing where a script says. Nothing here refuses, because that would undo the delivery: the
// message goes to INBOX, or without its keywords, instead.
import { StoreRefusal } from "../errors.ts";
import { checkMessageKeywords, defineKeywords, FLAG, type Flags } from "../mail/flags.ts";
import { findMailbox, type Mailbox, type MailboxName } from "../mail/mailbox-reads.ts";
import {
  checkMailboxName,
  createMailbox,
  createSpecialMailbox,
  setSubscribed,
} from "../mail/mailbox-writes.ts";
import type { Transaction } from "../sql.ts";

export interface FolderChoice {
  readonly name: string;
  readonly create: boolean;
  /** For a folder that is created. */
  readonly specialUse?: string;
}

const USES = ["\\Archive", "\\Drafts", "\\Junk", "\\Sent", "\\Trash"];
const FLAG_BITS = new Map(Object.entries(FLAG).map(([name, bit]) => [`\\${name}`, bit]));

function refusalText(error: unknown): string {
  if (error instanceof StoreRefusal) return error.message;
  throw error;
}

/** Why no folder can have this name. */
export function mailboxNameProblem(name: string): string | undefined {
  try {
    checkMailboxName(name);
    return undefined;
  } catch (error) {
    return refusalText(error);
  }
}

async function create(transaction: Transaction, place: MailboxName, use = ""): Promise<void> {
  const specialUse = USES.find((known) => known.toLowerCase() === use.toLowerCase());
  if (specialUse) await createSpecialMailbox(transaction, { ...place, specialUse });
  else await createMailbox(transaction, place);
  // Clients that show only subscribed folders would hide the mail.
  await setSubscribed(transaction, { ...place, subscribed: true });
}

export async function findChosenFolder(
  transaction: Transaction,
  accountId: number,
  choice: FolderChoice,
): Promise<Mailbox | undefined> {
  const place = { accountId, name: choice.name };
  const mailbox = await findMailbox(transaction, place);
  if (mailbox || !choice.create) return mailbox;
  await create(transaction, place, choice.specialUse).catch(refusalText);
  return findMailbox(transaction, place);
}

/** `names` are IMAP's, such as `\Seen`. */
export async function admitFlags(
  transaction: Transaction,
  mailbox: Mailbox,
  names: readonly string[],
): Promise<Flags> {
  const flags = names.reduce((bits, name) => bits | (FLAG_BITS.get(name.toLowerCase()) ?? 0), 0);
  const keywords = names.filter((name) => !name.startsWith("\\")).join(" ");
  try {
    checkMessageKeywords(keywords);
    return { flags, keywords: await defineKeywords(transaction, mailbox, keywords) };
  } catch (error) {
    refusalText(error);
    return { flags, keywords: "" };
  }
}
