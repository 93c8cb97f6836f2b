// Greylisting (RFC 6647): a stranger's first attempt is put off, and a real server comes back.
import { type Address, addressKey } from "../message/address.ts";
import { clientKey } from "../message/ip.ts";
import { type Verdict, verdict } from "../message/verdict.ts";
import type { Mail, Peer } from "./checker.ts";
import type { PolicyContext } from "./context.ts";

const SPF_TIME_LIMIT_MS = 10_000;
/** A pass is renewed no more often, to spare the disk. */
const RENEW_AFTER_MS = 86_400_000;

/** Large senders retry from another address nearby. */
function networkOf(ip: string): string {
  return clientKey(ip).replace(/\.\d+$/, "");
}

async function passesSpf(
  context: PolicyContext,
  { ip, helo }: Peer,
  { sender }: Mail,
): Promise<boolean> {
  const { checkSpf } = await import("../authenticity/spf.ts");
  const { Lookups } = await import("../authenticity/lookups.ts");
  using lookups = new Lookups(context.resolver, SPF_TIME_LIMIT_MS);
  const surroundings = { resolver: lookups.forCheck(), hostname: context.config().hostname };
  return (await checkSpf({ ip, helo, sender }, surroundings)).result === "pass";
}

export async function greylist(
  context: PolicyContext,
  peer: Peer,
  mail: Mail,
  recipient: Address,
): Promise<Verdict | undefined> {
  const { greylisted, retried } = context;
  const now = context.now();
  const config = context.config();
  const settings = config.policy.greylist;
  if (!settings) return undefined;
  const { dryRun } = peer;
  const rule = config.locate("policy", "greylist");
  const spare = (reason: string): undefined => void dryRun?.note(rule, `greylisting: ${reason}`);
  if (recipient.local.toLowerCase() === "postmaster") return spare("postmaster is spared");

  const source = `${networkOf(peer.ip)} ${mail.sender?.domain ?? ""}`;
  const notePass = (): void => {
    if (!dryRun) retried.setInBackground(source, "", { now, lifetime: settings.pass_time });
  };
  const pass = await retried.getUnexpired(source, now);
  if (pass) {
    const isDue = now - pass.savedAt >= Math.min(RENEW_AFTER_MS, settings.pass_time / 2);
    if (isDue) notePass();
    return spare("passed earlier");
  }

  const sender = mail.sender ? addressKey(mail.sender) : "";
  const attempt = `${networkOf(peer.ip)} ${sender} ${addressKey(recipient)}`;
  const first = await greylisted.getUnexpired(attempt, now);
  // A first attempt in the future means that the clock was set back.
  if (first && (now - first.savedAt >= settings.delay || first.savedAt > now)) {
    notePass();
    return spare("came back after the delay");
  }
  if (await passesSpf(context, peer, mail)) return spare("spared by an SPF pass");
  // Whoever cannot be remembered would be put off for ever.
  if (
    !first &&
    !dryRun &&
    !greylisted.setInBackground(attempt, "", { now, lifetime: settings.retry_time })
  ) {
    return undefined;
  }
  return verdict(450, "4.7.1", "Greylisted, try again later", rule);
}
