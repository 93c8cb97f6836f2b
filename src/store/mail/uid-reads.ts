// Which messages a mailbox holds, and which have changed: UIDs only, at four bytes each.
import type { Snapshot, SqlValue } from "../sql.ts";
import { FLAG } from "./flags.ts";
import { type Mailbox, readMailbox } from "./mailbox-reads.ts";
import type { UidRange } from "./message-reads.ts";

const MAX_UIDS_PER_CALL = 50_000;
const MAX_LISTED_CHANGES = 20_000;

async function selectUids(
  snapshot: Snapshot,
  query: string,
  ...parameters: SqlValue[]
): Promise<Uint32Array> {
  const rows = await snapshot.values<[number]>(query, ...parameters);
  return Uint32Array.from(rows, (row) => row[0]);
}

export interface UidPage {
  readonly uids: Uint32Array;
  /** What is left to read. */
  readonly rest?: UidRange;
}

export async function readUids(
  snapshot: Snapshot,
  { mailboxId, range }: { mailboxId: number; range: UidRange },
): Promise<UidPage> {
  const uids = await selectUids(
    snapshot,
    "SELECT uid FROM messages WHERE mailbox_id = ? AND uid BETWEEN ? AND ? ORDER BY uid LIMIT ?",
    mailboxId,
    ...range,
    MAX_UIDS_PER_CALL,
  );
  const lastOfFullPage = uids[MAX_UIDS_PER_CALL - 1];
  return lastOfFullPage ? { uids, rest: [lastOfFullPage + 1, range[1]] } : { uids };
}

export async function findFirstUnseenUid(
  snapshot: Snapshot,
  mailboxId: number,
): Promise<number | undefined> {
  const query = `SELECT uid FROM messages WHERE mailbox_id = ? AND flags & ${FLAG.seen} = 0
    ORDER BY uid LIMIT 1`;
  return (await selectUids(snapshot, query, mailboxId))[0];
}

export interface ChangeQuery {
  readonly mailboxId: number;
  /** Messages from this UID on are new to the caller, and so not "changed". */
  readonly uidNext: number;
  readonly changedAfter: number;
  readonly expungedAfter: number;
  /** Changes that the caller made itself. */
  readonly knownModseqs: number[];
}

export interface MailboxChanges {
  readonly mailbox: Mailbox;
  /** Ascending. Absent if there are too many to list: then any message may have changed. */
  readonly changed?: Uint32Array;
  /** Ascending. Absent if there are too many, or some are purged: then see what is left. */
  readonly expunged?: Uint32Array;
}

/** Undefined if the mailbox was deleted. */
export async function readChanges(
  snapshot: Snapshot,
  { mailboxId, uidNext, changedAfter, expungedAfter, knownModseqs }: ChangeQuery,
): Promise<MailboxChanges | undefined> {
  const mailbox = await readMailbox(snapshot, mailboxId);
  if (!mailbox) return undefined;
  const known = new Set(knownModseqs);
  // The UID is compared here: in the query it could make the planner walk the whole mailbox.
  const since = async (table: string, after: number): Promise<Uint32Array | undefined> => {
    const query = `SELECT uid, modseq FROM ${table} WHERE mailbox_id = ? AND modseq > ? LIMIT ?`;
    const rows = await snapshot.values<[number, number]>(
      query,
      mailboxId,
      after,
      MAX_LISTED_CHANGES,
    );
    if (rows.length === MAX_LISTED_CHANGES) return undefined;
    const news = rows.filter(([uid, modseq]) => uid < uidNext && !known.has(modseq));
    return Uint32Array.from(news, (row) => row[0]).sort();
  };
  return {
    mailbox,
    changed: await since("messages", changedAfter),
    expunged:
      expungedAfter < mailbox.purgedModseq ? undefined : await since("expunged", expungedAfter),
  };
}
