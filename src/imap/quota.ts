// Which quota a change to a mailbox must keep to: always that of the mailbox's owner.
import { DirectoryError } from "../accounts/directories/directory.ts";
import { parseAddress } from "../message/address.ts";
import type { Mailbox } from "../store/mail/mailbox-reads.ts";
import {
  type AccountUsage,
  hasRoom,
  isLimited,
  overQuota,
  type Quota,
} from "../store/mail/quota.ts";
import { CommandError, no } from "./reply.ts";
import type { ImapState, SelectedRequest } from "./state.ts";

/** Some clients delete by copying to Trash, which must work in a full mailbox too. */
const TRASH_ALLOWANCE = 2;

export interface Standing {
  readonly usage: AccountUsage;
  readonly quota: Quota;
}

async function findQuota(
  { dependencies, client }: ImapState,
  name: string,
): Promise<Quota | undefined> {
  const address = parseAddress(name);
  try {
    return address && (await dependencies.accounts.find(address))?.quota;
  } catch (error) {
    if (!(error instanceof DirectoryError)) throw error;
    client.log.error({ error: error.message }, "cannot look up a quota");
    throw new CommandError(no("[UNAVAILABLE] Cannot look up the quota, try again later"));
  }
}

/** Undefined without a limit. Looked up each time, so a new quota holds for open sessions. */
export async function readStanding(
  state: ImapState,
  accountId: number,
): Promise<Standing | undefined> {
  const usage = await state.store.read("readUsage", accountId);
  const quota = usage && (await findQuota(state, usage.name));
  return usage && quota && isLimited(quota) ? { usage, quota } : undefined;
}

/** Refuses before the client sends a message. The store checks again when it commits. */
export function requireRoom(standing: Standing | undefined, size: number): void {
  if (standing && !hasRoom(standing.usage, standing.quota, size)) throw overQuota();
}

export async function quotaForTransfer(
  { state, view }: SelectedRequest,
  target: Mailbox,
  isMove: boolean,
): Promise<Quota | undefined> {
  const source = await state.store.read("readMailbox", view.mailboxId);
  if (isMove && source?.accountId === target.accountId) return undefined;
  const standing = await readStanding(state, target.accountId);
  if (!standing) return undefined;
  const { bytes, messages } = standing.quota;
  const factor =
    target.specialUse === "\\Trash" && target.id !== view.mailboxId ? TRASH_ALLOWANCE : 1;
  return { bytes: bytes * factor, messages: messages * factor };
}
