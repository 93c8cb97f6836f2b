// What the checks of a message's origin say about it, whoever receives it.
import type { Results } from "../authenticity/results.ts";
import type { Config } from "../config/schema.ts";
import { addressKey } from "../message/address.ts";
import { parseMailboxes, toAddress } from "../message/address-list.ts";
import { fieldValues, type HeaderField } from "../message/header.ts";
import type { Reason } from "./rating.ts";

/** What being listed at `block_score` is worth. */
const LIST_POINTS = 50;

/** Honest mail that was forwarded fails SPF and often DMARC, so those two stay below 50. */
export function authenticityReasons({ spf, dmarc, forgesOwnDomain }: Results): Reason[] {
  const reasons: Reason[] = forgesOwnDomain ? [["forged-own-domain", 100]] : [];
  if (dmarc.every(({ result }) => result === "pass")) return reasons;
  if (dmarc.some(({ action }) => action === "quarantine")) reasons.push(["dmarc-quarantine", 100]);
  else if (dmarc.some(({ result }) => result === "fail")) reasons.push(["dmarc-fail", 15]);
  if (spf.result === "softfail") reasons.push(["spf-softfail", 10]);
  if (spf.result === "fail") reasons.push(["spf-fail", 25]);
  return reasons;
}

export function listReasons(weight: number, { policy }: Config): Reason[] {
  const points = Math.round((LIST_POINTS * weight) / policy.screen.block_score);
  return points === 0 ? [] : [["dns-lists", Math.max(-LIST_POINTS, Math.min(100, points))]];
}

/** The one author's `addressKey`, if their domain vouches for the message. */
export function provenAuthor(
  fields: readonly HeaderField[],
  { spf, dkim, dmarc }: Results,
): string | undefined {
  const [author, ...others] = fieldValues(fields, "from").flatMap(parseMailboxes).map(toAddress);
  const [check, ...otherChecks] = dmarc;
  if (!author || !check || others.length + otherChecks.length > 0) return undefined;
  // A domain with no DMARC record can still sign, or name its servers.
  const vouches = [spf, ...dkim].some(
    ({ result, domain }) => result === "pass" && domain === author.domain,
  );
  return check.result === "pass" || vouches ? addressKey(author) : undefined;
}
