import { ensureAccount } from "../mail/accounts.ts";
import type { Transaction } from "../sql.ts";

export interface Memory {
  readonly account: string;
  readonly key: string;
  readonly until: number;
}

/** Says whether the key is new. One that is not keeps its time, unless `renew` is set. */
export async function remember(
  transaction: Transaction,
  { account, key, until }: Memory,
  renew = false,
): Promise<boolean> {
  await transaction.run("DELETE FROM sieve_memories WHERE expires_at <= ?", transaction.now);
  const changed = await transaction.run(
    `INSERT INTO sieve_memories (account_id, key, expires_at) VALUES (?, ?, ?)
     ON CONFLICT (account_id, key) DO ${renew ? "UPDATE SET expires_at = excluded.expires_at" : "NOTHING"}`,
    await ensureAccount(transaction, account),
    key,
    until,
  );
  return changed > 0;
}
