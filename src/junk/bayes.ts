// Gary Robinson's estimate for each token, and his way of combining them by Fisher's method.
import type { Counts, Knowledge } from "../store/junk.ts";

/** Of each kind. With fewer the filter abstains. */
export const MIN_LESSONS = 20;

/** How many sightings the assumption that a token says nothing is worth. */
const PRIOR_STRENGTH = 1;
/** A token whose estimate is nearer to a half than this is left out. */
const MIN_DEVIATION = 0.1;
const MAX_CLUES = 400;
/** The junkiness that is worth 50 points, and so is junk on its own. docs/junk.md has the method. */
const CUTOFF = 0.8;
/** The most that looking like good mail takes off. */
const GOOD_POINTS = 30;

function estimate([junk, good]: Counts, [junkMessages, goodMessages]: Counts): number {
  const junkShare = junk / junkMessages;
  const share = junkShare / (junkShare + good / goodMessages);
  return (PRIOR_STRENGTH / 2 + (junk + good) * share) / (PRIOR_STRENGTH + junk + good);
}

/** The chance that as many uniform numbers have a product this small: the chi-squared tail. */
function chanceOfProduct(factors: readonly number[]): number {
  const half = -factors.reduce((sum, factor) => sum + Math.log(factor), 0);
  let term = Math.exp(-half);
  let sum = 0;
  for (let index = 1; index <= factors.length; index++) {
    sum += term;
    term *= half / index;
  }
  return Math.min(1, sum);
}

/** From 0 for good mail to 1 for junk. Near a half, there is no evidence or much for both. */
function junkiness({ messages, tokens }: Knowledge): number {
  const clues = tokens
    .map((counts) => estimate(counts, messages))
    .filter((clue) => Math.abs(clue - 0.5) >= MIN_DEVIATION)
    .sort((one, other) => Math.abs(other - 0.5) - Math.abs(one - 0.5))
    .slice(0, MAX_CLUES);
  return (1 + chanceOfProduct(clues) - chanceOfProduct(clues.map((clue) => 1 - clue))) / 2;
}

export function bayesPoints(knowledge: Knowledge): number {
  const value = junkiness(knowledge);
  if (value < 0.5) return Math.round(GOOD_POINTS * (2 * value - 1));
  if (value < CUTOFF) return Math.floor((50 * (value - 0.5)) / (CUTOFF - 0.5));
  return Math.round(50 + (50 * (value - CUTOFF)) / (1 - CUTOFF));
}
