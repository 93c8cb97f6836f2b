// Quota is enforced at RCPT, or when a script sends, and nowhere later: mail that got its 250 is delivered whatever it weighs,
// so a full mailbox never makes a bounce.

import type { Config } from "../config/schema.ts";
import type { Address } from "../message/address.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import type { Router } from "../routing/router.ts";
import { hasRoom, isLimited } from "../store/mail/quota.ts";
import type { Store } from "../store/store.ts";

/** A refusal if none of the addresses that one recipient expanded to can take the message. */
export async function refuseIfFull(
  { router, store, config }: { router: Router; store: Store; config: () => Config },
  targets: readonly Address[],
  declaredSize = 0,
): Promise<Verdict | undefined> {
  let full: string | undefined;
  for (const target of targets) {
    const isLocal = (await router.route(target)).transport === "mailbox";
    const account = isLocal ? await router.findAccount(target) : undefined;
    if (!account || !isLimited(account.quota)) return undefined;
    const usage = await store.read("readUsageByName", account.name);
    if (hasRoom(usage, account.quota, declaredSize)) return undefined;
    full = account.name;
  }
  if (!full) return undefined;
  // RFC 3463 §3.3
  return config().mailboxes.defer_when_full
    ? verdict(452, "4.2.2", "Mailbox is full, try again later", `quota of ${full}`)
    : verdict(552, "5.2.2", "Mailbox is full", `quota of ${full}`);
}
