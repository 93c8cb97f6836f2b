import { ensureAccount } from "../mail/accounts.ts";
import type { Transaction } from "../sql.ts";
import { noteKeptMail } from "./lessons.ts";
import { type Kind, type Lesson, readFilter, readTokens } from "./reads.ts";

const MAX_CORRESPONDENTS = 10_000;

export interface Learning {
  readonly lessons: readonly (Lesson & { readonly tokens: readonly number[] })[];
  /** For each account. */
  readonly maxTokens: number;
}

/** In statements of a few sizes, since each is a round trip to PostgreSQL and stays prepared. */
async function saveTokens(transaction: Transaction, rows: number[][]): Promise<void> {
  for (const size of [100, 10, 1]) {
    const upsert = `INSERT INTO junk_tokens (account_id, token, junk, good, lesson)
      VALUES ${Array(size).fill("(?, ?, ?, ?, ?)").join(", ")} ON CONFLICT (account_id, token)
      DO UPDATE SET junk = excluded.junk, good = excluded.good, lesson = excluded.lesson`;
    while (rows.length >= size) await transaction.run(upsert, ...rows.splice(0, size).flat());
  }
}

async function learn(
  transaction: Transaction,
  { emailId, accountId, wanted, learned, tokens }: Learning["lessons"][number],
): Promise<void> {
  // The user may have moved it again meanwhile, or another node may have learned it.
  const isStillDue = await transaction.run(
    `UPDATE junk_lessons SET learned = wanted
     WHERE email_id = ? AND account_id = ? AND wanted = ? AND learned = ?`,
    emailId,
    accountId,
    wanted,
    learned,
  );
  if (!isStillDue) return;

  // A token that was dropped since the opposite lesson has nothing to take back.
  const counted = (kind: Kind, before = 0): number =>
    Math.max(0, before + Number(kind === wanted) - Number(kind === learned));
  const filter = await readFilter(transaction, accountId);
  const rows = await readTokens(transaction, accountId, tokens);
  const known = new Map(rows.map(([token, ...counts]) => [token, counts]));
  const changed = tokens.map((token) => {
    const [junk, good] = known.get(token) ?? [];
    const lesson = filter.junk + filter.good;
    return [accountId, token, counted("junk", junk), counted("good", good), lesson];
  });
  await saveTokens(transaction, changed);
  await transaction.run(
    `INSERT INTO junk_filters (account_id, junk, good, tokens) VALUES (?, ?, ?, ?)
     ON CONFLICT (account_id)
     DO UPDATE SET junk = excluded.junk, good = excluded.good, tokens = excluded.tokens`,
    accountId,
    counted("junk", filter.junk),
    counted("good", filter.good),
    filter.tokens + tokens.length - known.size,
  );
}

/** The rarest go, and of those the ones last seen longest ago. */
async function dropTokens(
  transaction: Transaction,
  accountId: number,
  count: number,
): Promise<void> {
  const dropped = await transaction.run(
    `DELETE FROM junk_tokens WHERE account_id = ? AND token IN
       (SELECT token FROM junk_tokens WHERE account_id = ? ORDER BY junk + good, lesson LIMIT ?)`,
    accountId,
    accountId,
    count,
  );
  const update = "UPDATE junk_filters SET tokens = tokens - ? WHERE account_id = ?";
  await transaction.run(update, dropped, accountId);
}

export async function learnLessons(
  transaction: Transaction,
  { lessons, maxTokens }: Learning,
): Promise<void> {
  for (const lesson of lessons) await learn(transaction, lesson);
  for (const [accountId, own] of Map.groupBy(lessons, (lesson) => lesson.accountId)) {
    const { junk, good, tokens } = await readFilter(transaction, accountId);
    // A tenth more, so that the next lesson need not do it again.
    const excess = tokens - Math.floor(maxTokens * 0.9);
    if (tokens > maxTokens) await dropTokens(transaction, accountId, excess);
    const hasNewJunk = own.some(({ wanted }) => wanted === "junk");
    const missing = Math.min(junk - good, 2 * own.length);
    if (hasNewJunk && missing > 0) await noteKeptMail(transaction, accountId, missing);
  }
  transaction.publish("junk-filters");
}

export async function noteCorrespondents(
  transaction: Transaction,
  { account, addresses }: { account: string; addresses: readonly string[] },
): Promise<void> {
  const accountId = await ensureAccount(transaction, account);
  for (const address of addresses) {
    await transaction.run(
      `INSERT INTO correspondents (account_id, address, written_at) VALUES (?, ?, ?)
       ON CONFLICT (account_id, address) DO UPDATE SET written_at = excluded.written_at`,
      accountId,
      address,
      transaction.now,
    );
  }
  const own = "FROM correspondents WHERE account_id = ?";
  const row = await transaction.get<{ count: number }>(
    `SELECT COUNT(*) AS count ${own}`,
    accountId,
  );
  const excess = (row?.count ?? 0) - MAX_CORRESPONDENTS;
  if (excess <= 0) return;
  await transaction.run(
    `DELETE ${own} AND address IN (SELECT address ${own} ORDER BY written_at LIMIT ?)`,
    accountId,
    accountId,
    excess,
  );
}
