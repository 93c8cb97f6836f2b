// The counters of what each account holds. Whatever adds or removes a row of `messages` calls
// `addUsage` in the same transaction.
import { StoreRefusal } from "../errors.ts";
import type { Snapshot, Transaction } from "../sql.ts";
import { fullness, type Quota, type Usage } from "./limits.ts";

export interface AccountUsage extends Usage {
  readonly id: number;
  readonly name: string;
  /** 1 from the warning mail until usage falls below the mark again. */
  readonly warned: number;
}

const USAGE = `SELECT id, name, used_bytes AS bytes, used_messages AS messages,
  quota_warned AS warned FROM accounts`;

/** Negative amounts take away. */
export async function addUsage(
  transaction: Transaction,
  accountId: number,
  { bytes, messages }: Usage,
): Promise<void> {
  await transaction.run(
    `UPDATE accounts
     SET used_bytes = used_bytes + ?, used_messages = used_messages + ?, usage_changed_at = ?
     WHERE id = ?`,
    bytes,
    messages,
    transaction.now,
    accountId,
  );
  transaction.publish("usage");
}

export function readUsage(
  snapshot: Snapshot,
  accountId: number,
): Promise<AccountUsage | undefined> {
  return snapshot.get(`${USAGE} WHERE id = ?`, accountId);
}

/** An account that has never been used holds nothing. */
export async function readUsageByName(snapshot: Snapshot, name: string): Promise<Usage> {
  const usage = await snapshot.get<AccountUsage>(`${USAGE} WHERE name = ?`, name);
  return usage ?? { bytes: 0, messages: 0 };
}

export function listUsage(snapshot: Snapshot, changedSince: number): Promise<AccountUsage[]> {
  return snapshot.all(`${USAGE} WHERE usage_changed_at >= ? ORDER BY name`, changedSince);
}

/** Call it after adding: the refusal undoes the whole operation. */
export async function requireWithinQuota(
  transaction: Transaction,
  accountId: number,
  quota: Quota | undefined,
): Promise<void> {
  if (!quota) return;
  const usage = await readUsage(transaction, accountId);
  if (usage && fullness(usage, quota) > 1) throw overQuota();
}

export function overQuota(): StoreRefusal {
  return new StoreRefusal("over-quota", "Not enough room in the quota: delete some mail first");
}
