// RFC 3501 §6.3.10
import type { Mailbox, MessageCounts } from "../../store/mail/mailbox-reads.ts";
import { formatMailboxName, readMailboxName, resolveMailbox } from "../mailboxes.ts";
import { ok, type Reply, syntaxError } from "../reply.ts";
import type { ImapState, UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";

/** `count` reads the whole mailbox, so it runs only if an item calls it. */
type StatusValue = (
  mailbox: Mailbox,
  count: () => Promise<MessageCounts>,
) => number | Promise<number>;
export type StatusItem = [name: string, value: StatusValue];

const ITEMS = new Map<string, StatusValue>([
  ["MESSAGES", async (_, count) => (await count()).messages],
  ["RECENT", async (_, count) => (await count()).recent],
  ["UNSEEN", async (_, count) => (await count()).unseen],
  ["UIDNEXT", ({ uidNext }) => uidNext],
  ["UIDVALIDITY", ({ uidValidity }) => uidValidity],
]);

export async function readStatusItems(reader: CommandReader): Promise<StatusItem[]> {
  const items = await reader.list((): StatusItem => {
    const name = reader.word("a STATUS item");
    const value = ITEMS.get(name);
    if (!value) throw syntaxError("Unknown STATUS item");
    return [name, value];
  });
  if (items.length === 0) throw syntaxError("Expected a STATUS item");
  return items;
}

export async function sendStatus(
  { store, output, recentClaims }: ImapState,
  name: string,
  mailbox: Mailbox,
  items: readonly StatusItem[],
): Promise<void> {
  const query = { mailboxId: mailbox.id, firstRecentUid: recentClaims.firstRecentUid(mailbox) };
  let counts: Promise<MessageCounts> | undefined;
  const count = (): Promise<MessageCounts> => {
    counts ??= store.read("countMessages", query);
    return counts;
  };
  const values: string[] = [];
  for (const [item, value] of items) values.push(`${item} ${await value(mailbox, count)}`);
  output.untagged(`STATUS ${formatMailboxName(name)} (${values.join(" ")})`);
}

export async function status(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const items = await readStatusItems(reader.space());
  reader.end();
  await sendStatus(state, name, await resolveMailbox(request, name), items);
  return ok();
}
