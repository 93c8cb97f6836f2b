// Other people's mailboxes, under the names that a user knows them by: `Shared/owner/name`.
import type { Snapshot } from "../sql.ts";
import { findAccountId } from "./accounts.ts";
import { findMailbox, MAILBOX_COLUMNS, type Mailbox, type MailboxState } from "./mailbox-reads.ts";
import { ALL_RIGHTS, domainGrantee, findParentId, joinRights, readRights } from "./rights.ts";

export const SHARED_PREFIX = "Shared/";

/** Only an address makes a name shared, so a folder of one's own may still be called Shared. */
const SHARED_NAME = new RegExp(`^${SHARED_PREFIX}([^/]*@[^/]*)(?:/(.*))?$`, "s");
const MAX_LISTED_GRANTS = 10_000;

export interface SharedName {
  readonly owner: string;
  /** What the owner calls it. */
  readonly name: string;
}

/** A mailbox as one user may use it. */
export interface UsableMailbox extends Mailbox {
  readonly rights: string;
}

export interface ListedMailbox extends MailboxState {
  readonly rights: string;
  /** The name that this user knows it by. */
  readonly path: string;
}

export function parseSharedName(path: string): SharedName | undefined {
  const [, owner, name = ""] = SHARED_NAME.exec(path) ?? [];
  return owner === undefined ? undefined : { owner, name };
}

/** Undefined too if `account` has no right to it. */
export async function findSharedMailbox(
  snapshot: Snapshot,
  { owner, name, account }: SharedName & { account: string },
): Promise<UsableMailbox | undefined> {
  const accountId = owner === account ? undefined : await findAccountId(snapshot, owner);
  const mailbox = accountId && (await findMailbox(snapshot, { accountId, name }));
  if (!mailbox) return undefined;
  const rights = await readRights(snapshot, { mailboxId: mailbox.id, account });
  return rights === "" ? undefined : { ...mailbox, specialUse: null, rights };
}

/** The owner's id, if `account` may make a mailbox of this name. */
export async function findCreatableAccountId(
  snapshot: Snapshot,
  { owner, name, account }: SharedName & { account: string },
): Promise<number | undefined> {
  const accountId = owner === account ? undefined : await findAccountId(snapshot, owner);
  const mailboxId = accountId && (await findParentId(snapshot, accountId, name));
  if (!mailboxId) return undefined;
  return (await readRights(snapshot, { mailboxId, account })).includes("k") ? accountId : undefined;
}

/** A user's own mailboxes, and those of others to which they have any right. */
export async function listUsableMailboxes(
  snapshot: Snapshot,
  { accountId, account }: { accountId: number; account: string },
): Promise<ListedMailbox[]> {
  const own = await snapshot.all<MailboxState>(
    `SELECT ${MAILBOX_COLUMNS} FROM mailboxes WHERE account_id = ? ORDER BY name`,
    accountId,
  );
  const granted = await snapshot.all<MailboxState & { owner: string; rights: string }>(
    `SELECT ${MAILBOX_COLUMNS}, rights, (SELECT a.name FROM accounts a WHERE a.id = account_id) AS owner
     FROM grants JOIN mailboxes ON id = mailbox_id
     WHERE grantee IN (?, ?) AND account_id <> ? ORDER BY id LIMIT ?`,
    account,
    domainGrantee(account),
    accountId,
    MAX_LISTED_GRANTS,
  );
  const shared = new Map<number, ListedMailbox>();
  for (const { owner, ...mailbox } of granted) {
    const rights = joinRights(mailbox.rights, shared.get(mailbox.id)?.rights ?? "");
    const path = `${SHARED_PREFIX}${owner}/${mailbox.name}`;
    // Someone else's Trash is not where this user's client should put things.
    shared.set(mailbox.id, { ...mailbox, specialUse: null, rights, path });
  }
  return [
    ...own.map((mailbox) => ({ ...mailbox, rights: ALL_RIGHTS, path: mailbox.name })),
    ...shared.values(),
  ];
}
