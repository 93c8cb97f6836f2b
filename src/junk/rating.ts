// A score from 0 to 100, the reasons for it that a message's origin gives, and the field that shows them.
import type { Results } from "../authenticity/results.ts";
import type { Config } from "../config/schema.ts";
import { addressKey } from "../message/address.ts";
import { parseMailboxes, toAddress } from "../message/address-list.ts";
import { fieldValues, type HeaderField, makeField } from "../message/header.ts";
import type { JunkRating, QueuedMessage } from "../store/queue/entries.ts";

export type Reason = readonly [name: string, points: number];

const FIELD_NAME = "X-Junk-Score";
const CERTAIN_REASONS = ["dmarc-quarantine", "forged-own-domain"];

export function rate(reasons: readonly Reason[], threshold: number): JunkRating {
  const sum = reasons.reduce((total, [, points]) => total + points, 0);
  // Nothing outweighs the wish of the author's domain, or a forgery of ours.
  const isCertain = reasons.some(([name]) => CERTAIN_REASONS.includes(name));
  const score = isCertain ? 100 : Math.max(0, Math.min(100, sum));
  const written = reasons.map(([name, points]) => `${name}=${points > 0 ? "+" : ""}${points}`);
  return { score, junk: score >= threshold, reasons: written.join(" ") };
}

export const CORRESPONDENT: JunkRating = { score: 0, junk: false, reasons: "correspondent" };

/** Such as `65; junk; spf-fail=+25 bayes=+40`. */
export function describeRating({ score, junk, reasons }: JunkRating): string {
  return [String(score), junk ? "junk" : "good", reasons].filter(Boolean).join("; ");
}

export function ratingField(rating: JunkRating): string {
  return makeField(FIELD_NAME, describeRating(rating)).raw;
}

export function isRatingField({ name }: HeaderField): boolean {
  return name === FIELD_NAME.toLowerCase();
}

/** With the junk rating that is this user's own, if there is one. */
export function asSeenBy(account: string, message: QueuedMessage): QueuedMessage {
  const rating = message.junkRatings?.[account];
  if (!rating) return message;
  const field = new RegExp(`^${FIELD_NAME}: .*\r\n`, "m");
  const trace = message.trace.replace(field, () => ratingField(rating));
  return { ...message, trace, junk: rating.junk, junkScore: rating.score };
}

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

/** The one author's `addressKey`, if their domain has authenticated the message. */
export function provenAuthor(
  fields: readonly HeaderField[],
  { spf, dkim, dmarc }: Results,
): string | undefined {
  const [author, ...others] = fieldValues(fields, "from").flatMap(parseMailboxes).map(toAddress);
  const [check, ...otherChecks] = dmarc;
  if (!author || !check || others.length + otherChecks.length > 0) return undefined;
  // A domain with no DMARC record can still sign, or name its servers.
  const isAuthenticated = [spf, ...dkim].some(
    ({ result, domain }) => result === "pass" && domain === author.domain,
  );
  return check.result === "pass" || isAuthenticated ? addressKey(author) : undefined;
}
