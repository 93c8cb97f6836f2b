import type { NewBody } from "../bodies/body.ts";
import { insertBody } from "../bodies/rows.ts";
import { fileBody } from "../mail/filing.ts";
import type { Transaction } from "../sql.ts";

/** Files the warning and notes that in one transaction, so it comes once. False if it came before. */
export async function fileQuotaWarning(
  transaction: Transaction,
  { account, body }: { account: string; body: NewBody },
): Promise<boolean> {
  const note = "UPDATE accounts SET quota_warned = 1 WHERE name = ? AND quota_warned = 0";
  if ((await transaction.run(note, account)) === 0) return false;
  const stored = { id: await insertBody(transaction, body), size: body.size };
  await fileBody(transaction, stored, { account, trace: "" });
  return true;
}

export async function rearmQuotaWarning(transaction: Transaction, account: string): Promise<void> {
  await transaction.run("UPDATE accounts SET quota_warned = 0 WHERE name = ?", account);
}
