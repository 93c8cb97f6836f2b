// RFC 3501 §6.3.10, and the items that extensions add.
import type { MailboxState, MessageCounts } from "../../store/mail/mailbox-reads.ts";
import {
  formatMailboxId,
  formatMailboxName,
  readMailboxName,
  resolveMailbox,
} from "../mailboxes.ts";
import { ok, type Reply, syntaxError } from "../reply.ts";
import type { ImapState, UserRequest } from "../state.ts";
import type { CommandReader } from "../syntax/command-reader.ts";

/** `count` reads the whole mailbox, so it runs only if an item calls it. */
type StatusValue = (
  mailbox: MailboxState,
  count: () => Promise<MessageCounts>,
  state: ImapState,
) => number | string | Promise<number>;
/** A key of `ITEMS`. */
export type StatusItem = string;

const ITEMS = new Map<string, StatusValue>([
  ["MESSAGES", async (_, count) => (await count()).messages],
  ["RECENT", async (_, count) => (await count()).recent],
  ["UNSEEN", async (_, count) => (await count()).unseen],
  ["UIDNEXT", ({ uidNext }) => uidNext],
  ["UIDVALIDITY", ({ uidValidity }) => uidValidity],
  ["HIGHESTMODSEQ", ({ highestModseq }) => highestModseq],
  ["SIZE", async (_, count) => (await count()).size],
  ["DELETED", async (_, count) => (await count()).deleted],
  ["DELETED-STORAGE", async (_, count) => Math.ceil((await count()).deletedSize / 1024)],
  ["MAILBOXID", ({ id }) => formatMailboxId(id)],
  ["APPENDLIMIT", (_, __, { dependencies }) => dependencies.config().smtp.max_message_size],
]);

export async function readStatusItems(reader: CommandReader): Promise<StatusItem[]> {
  const items = await reader.list((): StatusItem => {
    const name = reader.word("a STATUS item");
    if (!ITEMS.has(name)) throw syntaxError("Unknown STATUS item");
    return name;
  });
  if (items.length === 0) throw syntaxError("Expected a STATUS item");
  return items;
}

export async function sendStatus(
  state: ImapState,
  name: string,
  mailbox: MailboxState,
  items: readonly StatusItem[],
): Promise<void> {
  const { store, output, recentClaims } = state;
  const withSizes = items.some((item) => item === "SIZE" || item.startsWith("DELETED"));
  const query = {
    withSizes,
    mailboxId: mailbox.id,
    firstRecentUid: recentClaims.firstRecentUid(mailbox),
  };
  let counts: Promise<MessageCounts> | undefined;
  const count = (): Promise<MessageCounts> => {
    counts ??= store.read("countMessages", query);
    return counts;
  };
  const values: string[] = [];
  for (const item of items) {
    values.push(`${item} ${await ITEMS.get(item)?.(mailbox, count, state)}`);
  }
  output.untagged(`STATUS ${formatMailboxName(state, name)} (${values.join(" ")})`);
}

export async function status(request: UserRequest): Promise<Reply> {
  const { state, reader } = request;
  const name = await readMailboxName(request);
  const items = await readStatusItems(reader.space());
  reader.end();
  if (items.includes("HIGHESTMODSEQ")) state.enableCondstore();
  await sendStatus(state, name, await resolveMailbox(request, name, "r"), items);
  return ok();
}
