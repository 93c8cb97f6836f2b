import type { AccountUsage, Quota, Usage } from "../store/mail/quota.ts";
import type { DirectoryChain } from "./directories/chain.ts";

export interface UserUsage extends Usage {
  readonly name: string;
  readonly quota: Quota;
}

const NOTHING = { bytes: 0, messages: 0 };

/** Of `wanted`, or of every user, also those who were removed and still have mail. */
export async function listUserUsage(
  directories: DirectoryChain,
  stored: readonly AccountUsage[],
  wanted?: string,
): Promise<UserUsage[]> {
  const usages = new Map(stored.map((usage) => [usage.name, usage]));
  const names = wanted ? [wanted] : new Set([...(await directories.list()), ...usages.keys()]);
  const users: UserUsage[] = [];
  for (const name of names) {
    const account = await directories.find(name);
    if (!account && !usages.has(name)) continue;
    const { bytes, messages } = usages.get(name) ?? NOTHING;
    users.push({ name, bytes, messages, quota: account?.quota ?? NOTHING });
  }
  return users;
}
