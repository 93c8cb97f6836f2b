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
