// What an account may hold, and the counters of what it does hold. Whatever adds or removes a row of
// `messages` changes them in the same transaction.
import { StoreRefusal } from "../errors.ts";
import type { Snapshot, Transaction } from "../sql.ts";

/** What an account may hold (RFC 9208 §5). A limit of 0 is no limit. */
export interface Quota {
  readonly bytes: number;
  readonly messages: number;
}

/** What an account holds. Each copy of a message counts, and nothing that was expunged. */
export interface Usage {
  readonly bytes: number;
  readonly messages: number;
}

export function isLimited({ bytes, messages }: Quota): boolean {
  return bytes > 0 || messages > 0;
}

/** The share of the limit that is nearer to being reached: 1 is exactly full. */
export function fullness(usage: Usage, quota: Quota): number {
  const share = (used: number, limit: number): number => (limit > 0 ? used / limit : 0);
  return Math.max(share(usage.bytes, quota.bytes), share(usage.messages, quota.messages));
}

/** Whether one more message fits. `size` is 0 if it is not known yet. */
export function hasRoom({ bytes, messages }: Usage, quota: Quota, size: number): boolean {
  return fullness({ bytes: bytes + Math.max(size, 1), messages: messages + 1 }, quota) <= 1;
}

const UNITS = ["KB", "MB", "GB", "TB"];

/** In the units of the config file, where a kilobyte is 1024 bytes. */
export function formatSize(bytes: number): string {
  const power = UNITS.findLastIndex((_, index) => bytes >= 1024 ** (index + 1)) + 1;
  return `${Number((bytes / 1024 ** power).toFixed(1))}${UNITS[power - 1] ?? "B"}`;
}

/** Such as `4.5GB of 5GB, 1200 messages`. */
export function formatUsage(usage: Usage, quota: Quota): string {
  const size = formatSize(usage.bytes) + (quota.bytes ? ` of ${formatSize(quota.bytes)}` : "");
  const count = `${usage.messages}${quota.messages ? ` of ${quota.messages}` : ""}`;
  return `${size}, ${count} ${count === "1" ? "message" : "messages"}`;
}

export interface AccountUsage extends Usage {
  readonly id: number;
  readonly name: string;
  /** 1 from the warning mail until usage falls below the mark again. */
  readonly warned: number;
}

const USAGE = `SELECT id, name, used_bytes AS bytes, used_messages AS messages,
  quota_warned AS warned FROM accounts`;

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
