// A score from 0 to 100 with its reasons, and the header field that shows them.
import { type HeaderField, makeField } from "../message/header.ts";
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
