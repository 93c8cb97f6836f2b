// What has changed in an account since a state (RFC 8620 §5.2), from the log that changes.ts writes.
//
// An email or a thread exists while it has a visible copy. How many it had at an earlier state is how
// many it has now, less those that the log has seen come since. So every state can be answered for,
// even one in the middle of a large change, and only what the log names is looked up.
import type { Snapshot } from "../sql.ts";
import { type ChangeKind, type EmailChange, MAX_STATES_BEHIND } from "./changes.ts";
import { padded, placeholders } from "./emails.ts";
import { FLAG } from "./flags.ts";

const IDS_PER_STATEMENT = 100;
const IDS = placeholders(IDS_PER_STATEMENT);

export interface AccountChangeQuery {
  readonly accountId: number;
  readonly type: "mailbox" | "email" | "thread";
  readonly since: number;
  /** On the ids in the three lists together. At least 1. */
  readonly limit: number;
  /** For someone else than the owner: as if the account had only these. */
  readonly mailboxIds?: readonly number[];
}

export interface AccountChanges {
  readonly created: number[];
  /** A thread is among these also if one of its emails was only copied or moved. */
  readonly updated: number[];
  readonly destroyed: number[];
  /** The state that these lead to. */
  readonly state: number;
  readonly hasMore: boolean;
}

/** What led to one state. `id` is that of a mailbox, an email or a thread. */
interface Event {
  readonly state: number;
  readonly id: number;
  readonly delta: number;
}

interface LogRow {
  /** The one before it. */
  readonly state: number;
  readonly mailboxId: number;
  readonly kind: ChangeKind;
  readonly emails: EmailChange[];
}

export async function readAccountState(
  snapshot: Snapshot,
  accountId: number,
): Promise<number | undefined> {
  const query = "SELECT state FROM accounts WHERE id = ?";
  return (await snapshot.get<{ state: number }>(query, accountId))?.state;
}

const LOG_COLUMNS = "c.previous_id, c.state, c.mailbox_id, c.kind, c.emails";

/** Oldest first. Undefined if the log does not reach from `since` to `current` without a gap. */
async function readLog(
  snapshot: Snapshot,
  { accountId, since }: AccountChangeQuery,
  current: number,
): Promise<LogRow[] | undefined> {
  if (since === current) return [];
  if (since > current || current - since > MAX_STATES_BEHIND) return undefined;
  const found = await snapshot.values<[number, number, ChangeKind, string]>(
    `WITH RECURSIVE chain AS (
       SELECT ${LOG_COLUMNS} FROM accounts a JOIN changes c ON c.id = last_change_id WHERE a.id = ?
       UNION ALL SELECT ${LOG_COLUMNS} FROM chain JOIN changes c ON c.id = chain.previous_id
       WHERE chain.state > ? AND c.state < chain.state AND c.account_id = ?)
     SELECT state, mailbox_id, kind, emails FROM chain ORDER BY state`,
    accountId,
    since,
    accountId,
  );
  const rows: LogRow[] = [];
  let reached = Math.min(since, found[0]?.[0] ?? since);
  for (const [state, mailboxId, kind, text] of found) {
    if (state !== reached) return undefined;
    const emails = JSON.parse(text) as EmailChange[];
    rows.push({ state, mailboxId, kind, emails });
    reached += Math.max(1, emails.length);
  }
  return reached === current ? rows : undefined;
}

/** Runs a statement that ends with a list of `IDS`, for any number of them. */
async function selectByIds<Row extends number[]>(
  snapshot: Snapshot,
  statement: string,
  accountId: number,
  ids: readonly number[],
): Promise<Row[]> {
  const batches: Row[][] = [];
  for (let at = 0; at < ids.length; at += IDS_PER_STATEMENT) {
    const some = padded(ids.slice(at, at + IDS_PER_STATEMENT), IDS_PER_STATEMENT);
    batches.push(await snapshot.values<Row>(statement, accountId, ...some));
  }
  return batches.flat();
}

function mailboxEvents({ state, mailboxId, kind, emails }: LogRow): Event[] {
  const delta = Number(kind === "created") - Number(kind === "destroyed");
  const last = state + Math.max(1, emails.length);
  return [{ state: last, id: mailboxId, delta }];
}

function emailEvents({ state, emails }: LogRow): Event[] {
  return emails.map(([id, delta], index) => ({ state: state + index + 1, id, delta }));
}

/** Undefined if one of the emails has been purged, since its thread is then not known. */
async function toThreadEvents(
  snapshot: Snapshot,
  accountId: number,
  events: Event[],
): Promise<Event[] | undefined> {
  const moves = events.filter(({ delta }) => delta !== 0);
  const ids = [...new Set(moves.map(({ id }) => id))];
  const query = `SELECT email_id, thread_id FROM account_emails
    WHERE account_id = ? AND email_id IN (${IDS})`;
  const threads = new Map(await selectByIds<[number, number]>(snapshot, query, accountId, ids));
  if (threads.size < ids.length) return undefined;
  return moves.map((event) => ({ ...event, id: threads.get(event.id) ?? 0 }));
}

/** The visible copies in the account of the emails or threads with these ids. */
function fromCopies(id: string, condition: string): string {
  // CROSS JOIN keeps SQLite from starting with the account's mailboxes, and so with all its mail.
  return `FROM account_emails k CROSS JOIN messages m CROSS JOIN mailboxes x
    WHERE k.account_id = ? AND ${condition} AND ${id} IN (${IDS})
      AND m.email_id = k.email_id AND flags & ${FLAG.deleted} = 0
      AND x.id = mailbox_id AND x.account_id = k.account_id`;
}

const COPIES_BY: Readonly<Record<"email" | "thread", [id: string, condition: string][]>> = {
  email: [["k.email_id", "1 = 1"]],
  // The first email of a thread is not in the index of threads.
  thread: [
    ["k.email_id", "k.thread_id = k.email_id"],
    ["k.thread_id", "k.thread_id <> k.email_id"],
  ],
};

function countCopies([id, condition]: [string, string]): string {
  return `SELECT ${id}, mailbox_id, COUNT(*) ${fromCopies(id, condition)} GROUP BY 1, 2`;
}

/** Each gives rows of an id, a mailbox and a count. */
const COUNT_QUERIES: Readonly<Record<AccountChangeQuery["type"], string[]>> = {
  mailbox: [`SELECT id, id, 1 FROM mailboxes WHERE account_id = ? AND id IN (${IDS})`],
  email: COPIES_BY.email.map(countCopies),
  thread: COPIES_BY.thread.map(countCopies),
};

type CopyRow = [
  emailId: number,
  threadId: number,
  mailboxId: number,
  uid: number,
  receivedAt: number,
];

/** Where the account has these emails, or the emails of these threads. In no order. */
export async function findCopies(
  snapshot: Snapshot,
  { accountId, by, ids }: { accountId: number; by: "email" | "thread"; ids: number[] },
): Promise<CopyRow[]> {
  const found: CopyRow[][] = [];
  for (const [id, condition] of COPIES_BY[by]) {
    const statement = `SELECT k.email_id, k.thread_id, mailbox_id, uid, received_at ${fromCopies(id, condition)}`;
    found.push(await selectByIds<CopyRow>(snapshot, statement, accountId, ids));
  }
  return found.flat();
}

function add(counts: Map<number, number>, id: number, amount: number): void {
  counts.set(id, (counts.get(id) ?? 0) + amount);
}

/** The events up to the one that would pass the limit. */
function firstPage(events: readonly Event[], limit: number): readonly Event[] {
  const ids = new Set<number>();
  const end = events.findIndex(({ id }) => ids.add(id).size > Math.max(1, limit));
  return end < 0 ? events : events.slice(0, end);
}

/** Undefined if `since` is too old, or was never given out. Then all must be read anew. */
export async function readAccountChanges(
  snapshot: Snapshot,
  query: AccountChangeQuery,
): Promise<AccountChanges | undefined> {
  const { accountId, type, since, limit, mailboxIds } = query;
  const current = await readAccountState(snapshot, accountId);
  const log = current === undefined ? undefined : await readLog(snapshot, query, current);
  if (current === undefined || !log) return undefined;
  const only = mailboxIds && new Set(mailboxIds);
  // Which mailboxes someone else could see before such a change is not known.
  if (only && log.some(({ kind }) => kind === "rights" || kind === "destroyed")) return undefined;
  const isSeen = (mailboxId: number): boolean => only?.has(mailboxId) ?? true;

  const logged = log
    .filter(({ mailboxId }) => isSeen(mailboxId))
    .flatMap(type === "mailbox" ? mailboxEvents : emailEvents)
    .filter(({ state }) => state > since);
  const events = type === "thread" ? await toThreadEvents(snapshot, accountId, logged) : logged;
  if (!events) return undefined;
  const page = firstPage(events, limit);
  const ids = [...new Set(page.map(({ id }) => id))];

  const after = new Map<number, number>();
  for (const statement of COUNT_QUERIES[type]) {
    const rows = await selectByIds<[number, number, number]>(snapshot, statement, accountId, ids);
    for (const [id, mailboxId, count] of rows) if (isSeen(mailboxId)) add(after, id, count);
  }
  for (const { id, delta } of events.slice(page.length)) add(after, id, -delta);
  const before = new Map(after);
  for (const { id, delta } of page) add(before, id, -delta);

  const hasMore = page.length < events.length;
  return {
    created: ids.filter((id) => !before.get(id) && after.get(id)),
    updated: ids.filter((id) => before.get(id) && after.get(id)),
    destroyed: ids.filter((id) => before.get(id) && !after.get(id)),
    state: hasMore ? (page.at(-1)?.state ?? since) : current,
    hasMore,
  };
}
