// The names that one user may see, as LIST, LSUB and NOTIFY tell of them.
import type { ListedMailbox } from "../../store/mail/rights.ts";
import { formatMailboxName } from "../mailboxes.ts";
import type { ImapState, User } from "../state.ts";

export function levelsAbove(name: string): string[] {
  return Array.from(name.matchAll(/\//g), ({ index }) => name.slice(0, index));
}

export function inboxFirst(names: Iterable<string>): string[] {
  const sorted = [...new Set(names)].sort();
  return [
    ...sorted.filter((name) => name === "INBOX"),
    ...sorted.filter((name) => name !== "INBOX"),
  ];
}

export class MailboxTree {
  /** Only those with the right "l". Any other is, in every answer, one that does not exist. */
  readonly mailboxes: ReadonlyMap<string, ListedMailbox>;
  readonly parents: ReadonlySet<string>;

  constructor(
    usable: readonly ListedMailbox[],
    readonly subscriptions: ReadonlySet<string>,
  ) {
    const visible = usable.filter(({ rights }) => rights.includes("l"));
    this.mailboxes = new Map(visible.map((mailbox) => [mailbox.path, mailbox]));
    this.parents = new Set(visible.flatMap(({ path }) => levelsAbove(path)));
  }

  /** `ifMissing` marks a name that is no mailbox. */
  attributesOf(name: string, ifMissing: "\\Noselect" | "\\NonExistent"): string[] {
    const mailbox = this.mailboxes.get(name);
    const attributes: string[] = mailbox ? [] : [ifMissing];
    if (mailbox && !mailbox.rights.includes("r")) attributes.push("\\Noselect");
    attributes.push(this.parents.has(name) ? "\\HasChildren" : "\\HasNoChildren");
    if (mailbox?.specialUse) attributes.push(mailbox.specialUse);
    return attributes;
  }
}

export async function readTree({ store }: ImapState, user: User): Promise<MailboxTree> {
  const { accountId, account } = user;
  const [usable, subscriptions] = await Promise.all([
    store.read("listUsableMailboxes", { accountId, account: account.name }),
    store.read("listSubscriptions", accountId),
  ]);
  return new MailboxTree(usable, new Set(subscriptions));
}

/** What follows the word LIST or LSUB. */
export function formatListing(
  state: ImapState,
  name: string,
  attributes: readonly string[],
  extendedData?: string,
): string {
  const listing = `(${attributes.join(" ")}) "/" ${formatMailboxName(state, name)}`;
  return extendedData ? `${listing} (${extendedData})` : listing;
}
