import type { Snapshot, Transaction } from "../sql.ts";
import { type MessageRanges, type MessageRow, readMessages } from "./message-reads.ts";

// All the SQL of the search index, which is one signature for each email: a Bloom filter of its text.
// An email without one may match anything.

export const searchTables: string[] = [
  // Rows are added at the end and go with their email, so nothing is ever merged or rewritten.
  `CREATE TABLE search_signatures (
    email_id INTEGER PRIMARY KEY REFERENCES emails ON DELETE CASCADE,
    bits BLOB
  )`,
];

export interface Signature {
  readonly emailId: number;
  /** Null if none could be made. */
  readonly bits: Uint8Array | null;
}

interface CandidateQuery extends MessageRanges {
  /** Messages that were expunged after this modseq are candidates too. */
  readonly expungedAfter: number;
  /**
   * A candidate has all the bits of one of these. Number `n` means bit `n & 7` of the byte at
   * `n >>> 3`, modulo the length of the signature.
   */
  readonly alternatives: number[][];
}

interface IndexProgress {
  readonly newestEmailId: number;
  /** Emails are indexed in order, and this is the last that was. */
  readonly indexedEmailId: number;
}

/** The UIDs of the messages that may match, ascending. */
export async function findSearchCandidates(
  snapshot: Snapshot,
  { mailboxId, ranges, expungedAfter, alternatives }: CandidateQuery,
): Promise<number[]> {
  const { hasBit, bitParameters } = snapshot.dialect;
  const tests = alternatives.map((bits) => bits.map(() => hasBit("bits")).join(" AND "));
  const bits = alternatives.flat().flatMap(bitParameters);
  const where = "WHERE mailbox_id = ? AND uid BETWEEN ? AND ?";
  const query = `SELECT uid FROM expunged ${where} AND modseq > ?
    UNION ALL SELECT uid FROM messages m LEFT JOIN search_signatures s ON s.email_id = m.email_id
    ${where} AND (bits IS NULL OR ${tests.join(" OR ")})`;
  const uids: number[] = [];
  for (const range of ranges) {
    const which = [mailboxId, ...range];
    const rows = await snapshot.values<[number]>(query, ...which, expungedAfter, ...which, ...bits);
    for (const [uid] of rows) uids.push(uid);
  }
  return uids.sort((one, other) => one - other);
}

export async function readIndexProgress(snapshot: Snapshot, _: undefined): Promise<IndexProgress> {
  const [row] = await snapshot.values<[number | null, number | null]>(
    "SELECT (SELECT MAX(id) FROM emails), (SELECT MAX(email_id) FROM search_signatures)",
  );
  return { newestEmailId: row?.[0] ?? 0, indexedEmailId: row?.[1] ?? 0 };
}

/** Replaces what is there, and passes over emails that were purged meanwhile. */
export async function saveSignatures(
  transaction: Transaction,
  signatures: Signature[],
): Promise<void> {
  for (const { emailId, bits } of signatures) {
    await transaction.run(
      `INSERT INTO search_signatures (email_id, bits) SELECT id, ? FROM emails WHERE id = ?
       ON CONFLICT (email_id) DO UPDATE SET bits = excluded.bits`,
      bits,
      emailId,
    );
  }
}

const MAX_EMAILS = 50;
const MAX_BYTES = 512 * 1024;

/** The next emails after this id, in order, each as one of its messages. Expunged ones count too. */
export async function readEmailsToIndex(snapshot: Snapshot, after: number): Promise<MessageRow[]> {
  const columns = "email_id, mailbox_id, uid, size";
  const places = await snapshot.values<[number, number, number, number]>(
    `SELECT ${columns} FROM messages WHERE email_id > ?
     UNION ALL SELECT ${columns} FROM expunged WHERE email_id > ? ORDER BY email_id LIMIT ?`,
    after,
    after,
    MAX_EMAILS,
  );
  const rows: MessageRow[] = [];
  let previousId = after;
  let bytes = 0;
  for (const [emailId, mailboxId, uid, size] of places) {
    if (emailId === previousId) continue;
    previousId = emailId;
    const query = { mailboxId, detail: "content", expungedAfter: 0 } as const;
    rows.push(...(await readMessages(snapshot, { ...query, ranges: [[uid, uid]] })).rows);
    bytes += size;
    if (bytes >= MAX_BYTES) break;
  }
  return rows;
}
