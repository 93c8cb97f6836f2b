import type { BodyContent } from "../bodies/rows.ts";
import { findAccountId } from "../mail/accounts.ts";
import type { Snapshot } from "../sql.ts";

/** The last group is padded, so that the statement has one text. */
const TOKENS_PER_QUERY = 100;
/** Few, since mail that arrives waits for the commit that learns them. */
const LESSONS_PER_BATCH = 8;

export type Kind = "junk" | "good";
export type Counts = [junk: number, good: number];

export interface Lesson {
  readonly emailId: number;
  readonly accountId: number;
  readonly wanted: Kind;
  readonly learned: Kind | "";
}

export interface Knowledge {
  readonly messages: Counts;
  /** For each token that is known, in the order of their numbers. */
  readonly tokens: Counts[];
}

export interface EvidenceQuery {
  readonly accounts: readonly { readonly name: string; readonly wantsTokens: boolean }[];
  readonly tokens: readonly number[];
  /** An `addressKey`. */
  readonly author?: string;
}

export interface Evidence {
  readonly isCorrespondent: boolean;
  readonly knowledge?: Knowledge;
}

export async function readFilter(
  snapshot: Snapshot,
  accountId: number,
): Promise<Record<Kind | "tokens", number>> {
  const select = "SELECT junk, good, tokens FROM junk_filters WHERE account_id = ?";
  return (await snapshot.get(select, accountId)) ?? { junk: 0, good: 0, tokens: 0 };
}

/** The rows of those of `tokens` that are known. */
export async function readTokens(
  snapshot: Snapshot,
  accountId: number,
  tokens: readonly number[],
): Promise<[token: number, ...Counts][]> {
  const select = `SELECT token, junk, good FROM junk_tokens
    WHERE account_id = ? AND token IN (${"?,".repeat(TOKENS_PER_QUERY - 1)}?)`;
  const rows: [number, ...Counts][] = [];
  for (let start = 0; start < tokens.length; start += TOKENS_PER_QUERY) {
    const group = Array.from({ length: TOKENS_PER_QUERY }, (_, at) => tokens[start + at] ?? -1);
    rows.push(...(await snapshot.values<[number, ...Counts]>(select, accountId, ...group)));
  }
  return rows;
}

async function readKnowledge(
  snapshot: Snapshot,
  accountId: number,
  tokens: readonly number[],
): Promise<Knowledge> {
  const { junk, good } = await readFilter(snapshot, accountId);
  const rows = await readTokens(snapshot, accountId, tokens);
  rows.sort(([one], [other]) => one - other);
  return { messages: [junk, good], tokens: rows.map(([, ...counts]) => counts) };
}

/** All that scoring one message needs, for each account in order. */
export async function readJunkEvidence(
  snapshot: Snapshot,
  { accounts, tokens, author = "" }: EvidenceQuery,
): Promise<Evidence[]> {
  const select = "SELECT 1 FROM correspondents WHERE account_id = ? AND address = ?";
  const evidence: Evidence[] = [];
  for (const { name, wantsTokens } of accounts) {
    const id = (await findAccountId(snapshot, name)) ?? 0;
    const isCorrespondent = (await snapshot.get(select, id, author)) !== undefined;
    const needsTokens = wantsTokens && !isCorrespondent;
    const knowledge = needsTokens ? await readKnowledge(snapshot, id, tokens) : undefined;
    evidence.push({ isCorrespondent, knowledge });
  }
  return evidence;
}

/** The names of the accounts that have learned this many messages of each kind. */
export async function listTrainedAccounts(snapshot: Snapshot, least: number): Promise<string[]> {
  const rows = await snapshot.values<[string]>(
    "SELECT name FROM junk_filters JOIN accounts ON id = account_id WHERE junk >= ? AND good >= ?",
    least,
    least,
  );
  return rows.flat();
}

/** The next few after this email, each with its body. */
export function listDueLessons(
  snapshot: Snapshot,
  afterEmailId: number,
): Promise<(Lesson & BodyContent & { structure: string })[]> {
  return snapshot.all(
    `SELECT l.email_id AS "emailId", l.account_id AS "accountId", wanted, learned,
       b.size, b.file, b.structure, d.data
     FROM junk_lessons l JOIN emails e ON e.id = l.email_id JOIN bodies b ON b.id = e.body_id
       LEFT JOIN body_data d ON d.body_id = b.id
     WHERE wanted <> learned AND l.email_id > ? ORDER BY l.email_id LIMIT ?`,
    afterEmailId,
    LESSONS_PER_BATCH,
  );
}
