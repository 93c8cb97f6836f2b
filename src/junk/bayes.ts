// The learned filter: a message's tokens, Gary Robinson's estimate for each, and his way of combining
// them by Fisher's method. Taking a lesson back finds the tokens again, so they depend on the stored
// bytes alone, and a change to them devalues what users have taught.

import { setImmediate, setTimeout } from "node:timers/promises";
import { errorText } from "../base/errors.ts";
import { findParameter } from "../message/content-fields.ts";
import { decodeHeaderText } from "../message/decoding.ts";
import { fieldValue, type HeaderField, parseHeader } from "../message/header.ts";
import type { MimePart } from "../message/mime.ts";
import { collectText, flattenParts, htmlToText, partText } from "../message/part-text.ts";
import type { BodyFiles } from "../store/bodies/files.ts";
import type { ParsedBody } from "../store/bodies/rows.ts";
import type { Counts, Knowledge } from "../store/junk.ts";
import type { Foundation } from "../store/store.ts";

const MAX_HEADER_BYTES = 32 * 1024;
const MAX_TEXT_BYTES = 64 * 1024;
const MAX_PARTS = 20;
const MAX_FIELD_LENGTH = 500;
/** Apart, so that a padded header cannot crowd out the text. */
const MAX_HEADER_TOKENS = 200;
const MAX_TOKENS = 2000;
const MAX_WORD_LENGTH = 20;

/** Pairs of words are many, so only the start of a text gives them. */
const MAX_PAIRED_WORDS = 400;
const MAX_LINKS = 50;
const MAX_MARKUP = 2000;

/** Not those of the route or of a list: they all say one thing, and would outvote the text. */
const FIELDS = new Set(["subject", "from", "reply-to", "message-id", "x-mailer", "user-agent"]);

const WORD = /[\p{L}\p{N}$€£][\p{L}\p{M}\p{N}$€£'.-]*[!%]?/gu;
const UNSPACED = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]/u;
/** The name of a tag, or an attribute with the start of its value. */
const MARKUP = /<([a-z]{1,20})|\s([a-z]{1,20}=["#\w]{1,12})/gi;
const LINK = /https?:\/\/([^\s"'<>]{1,200})/gi;

function* words(text: string): Generator<string> {
  for (const [found] of text.matchAll(WORD)) {
    if (UNSPACED.test(found)) {
      // With no spaces to go by, each pair of characters stands for a word.
      for (let at = 0; at < found.length - 1; at++) yield found.slice(at, at + 2);
    } else if (found.length > MAX_WORD_LENGTH) {
      yield `long:${Math.floor(Math.log2(found.length))}`;
    } else {
      const word = found.replace(/['.-]+$/, "");
      if (word.length < 3) continue;
      const lower = word.toLowerCase();
      yield lower;
      if (word !== lower && word === word.toUpperCase()) yield word;
    }
  }
}

function* headerFeatures(fields: readonly HeaderField[]): Generator<string> {
  for (const field of fields.filter(({ name }) => FIELDS.has(name))) {
    const value = decodeHeaderText(fieldValue(field).slice(0, MAX_FIELD_LENGTH));
    for (const word of words(value)) yield `${field.name}:${word}`;
  }
}

/** `text` is `source` without its markup, if that is HTML. */
function* textFeatures(source: string, text: string, isHtml: boolean): Generator<string> {
  for (const [, link = ""] of source.matchAll(LINK).take(MAX_LINKS)) {
    for (const piece of link.toLowerCase().split(/[^\w-]+/, 8)) yield `link:${piece}`;
  }
  for (const [, tag, attribute] of isHtml ? source.matchAll(MARKUP).take(MAX_MARKUP) : []) {
    yield `html:${(tag ?? attribute)?.toLowerCase()}`;
  }
  let previous = "";
  let count = 0;
  for (const word of words(text.replace(LINK, " "))) {
    yield word;
    if (word !== word.toLowerCase() || count++ >= MAX_PAIRED_WORDS) continue;
    yield `${previous} ${word}`;
    previous = word;
  }
}

/** 48 bits of a hash, so that rows are small and hold none of the user's words. */
function toToken(feature: string): number {
  return Number(Bun.hash.wyhash(feature) >> 16n);
}

export async function readStoredTokens(bodies: BodyFiles, body: ParsedBody): Promise<number[]> {
  const root = JSON.parse(body.structure) as MimePart;
  const features = new Set<string>();
  const collect = (found: Iterable<string>, limit: number): void => {
    for (const feature of found) {
      if (features.size >= limit) return;
      features.add(feature);
    }
  };
  const header = await bodies.read(body, 0, Math.min(root.bodyStart, MAX_HEADER_BYTES));
  collect(headerFeatures(parseHeader(header.toString("latin1"))), MAX_HEADER_TOKENS);

  let bytesLeft = MAX_TEXT_BYTES;
  const leaves = flattenParts(root).filter(({ parts }) => !parts?.length);
  for (const part of leaves.slice(0, MAX_PARTS)) {
    const { type, subtype, encoding, parameters, bodyStart, end } = part;
    const charset = findParameter(parameters, "charset")?.toLowerCase();
    collect([`type:${type}/${subtype}`, `encoding:${encoding}`, `charset:${charset}`], MAX_TOKENS);
    // A multipart here is a broken one, which a reader shows as text.
    if (type !== "text" && type !== "multipart") continue;
    const bytes = await bodies.read(body, bodyStart, Math.min(end, bodyStart + bytesLeft));
    bytesLeft -= bytes.length;
    const isHtml = subtype === "html";
    const source = await collectText(partText(part, [bytes]));
    const text = isHtml ? await collectText(htmlToText([source], "own-words")) : source;
    collect(textFeatures(source, text, isHtml), MAX_TOKENS);
  }
  return [...new Set([...features].map(toToken))];
}

/** Of each kind. With fewer the filter abstains. */
export const MIN_LESSONS = 20;

/** How many sightings the assumption that a token says nothing is worth. */
const PRIOR_STRENGTH = 1;
/** A token whose estimate is nearer to a half than this is left out. */
const MIN_DEVIATION = 0.1;
const MAX_CLUES = 400;
/** The junkiness that is worth 50 points, and so is junk on its own. docs/run/junk.md has the method. */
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

/** For each account. */
const MAX_KEPT_TOKENS = 200_000;
const RETRY_MS = 60_000;

/** Learns the next few lessons after this email in one commit. Gives the last one's email. */
async function learnBatch({ store, log }: Foundation, after: number): Promise<number | undefined> {
  const due = await store.read("listDueLessons", after);
  const lessons = [];
  for (const { emailId, accountId, wanted, learned, ...body } of due) {
    try {
      const tokens = await readStoredTokens(store.bodies, body);
      lessons.push({ emailId, accountId, wanted, learned, tokens });
    } catch (error) {
      // It stays due, and must not hold up the others.
      log.warn({ error: errorText(error) }, "cannot learn from a message");
    }
    await setImmediate();
  }
  if (lessons.length > 0) {
    await store.write("learnLessons", { lessons, maxTokens: MAX_KEPT_TOKENS });
    log.debug({ messages: lessons.length }, "learned");
  }
  return due.at(-1)?.emailId;
}

/** Works off the lessons in the store, in the background. Returns the function that stops it. */
export function startLearner(dependencies: Foundation): () => Promise<void> {
  const { config, store, log } = dependencies;
  const stop = new AbortController();
  const { signal } = stop;
  let work = Promise.withResolvers<void>();

  async function learnAll(): Promise<void> {
    let after: number | undefined = 0;
    while (after !== undefined && config().junk.enabled && !signal.aborted) {
      if ((await store.freeSpace()) < config().store.min_free_space) return;
      after = await learnBatch(dependencies, after);
    }
  }

  async function run(): Promise<void> {
    while (!signal.aborted) {
      work = Promise.withResolvers();
      try {
        await learnAll();
        await work.promise;
      } catch (error) {
        log.warn({ error: errorText(error) }, "learning failed");
        await setTimeout(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
  }

  const unsubscribe = store.events.subscribe("junk-lessons", () => work.resolve());
  const running = run();
  return () => {
    unsubscribe();
    stop.abort();
    work.resolve();
    return running;
  };
}
