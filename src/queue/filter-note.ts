// A field that goes through a content filter with the message, so that on the way back in we know
// what we had found. It is taken out of all mail that arrives, so a sender cannot forge it.

import { claimsToBeOurs } from "../authenticity/forged-results.ts";
import type { Config } from "../config/schema.ts";
import { isRatingField } from "../junk/rating.ts";
import { firstValue, type HeaderField, makeField } from "../message/header.ts";
import type { JunkRating, NewEntry, QueuedMessage } from "../store/queue/entries.ts";

const NAME = "X-Pillarbox-Filter";
/** So that the header stays within its limit. Further users get the general rating. */
const MAX_RATINGS = 200;
const RATING = /^for=([\w-]+),(\d{1,3}),(junk|good),([\w-]*)$/;

type Standing = Pick<NewEntry, "hold" | "wasAccepted">;

type FilterNote = Standing &
  Pick<
    QueuedMessage,
    "internal" | "account" | "junk" | "junkScore" | "junkRatings" | "verp" | "tls"
  >;

export function isFilterNote({ name }: HeaderField): boolean {
  return name === NAME.toLowerCase();
}

function writeRating([account, { score, junk, reasons }]: [string, JunkRating]): string {
  const encode = (text: string): string => Buffer.from(text).toString("base64url");
  return `for=${encode(account)},${Math.round(score)},${junk ? "junk" : "good"},${encode(reasons)}`;
}

function readRating(word: string): [string, JunkRating][] {
  const [, account, score, kind, reasons = ""] = RATING.exec(word) ?? [];
  if (!account) return [];
  const decode = (text: string): string => Buffer.from(text, "base64url").toString();
  const rating = { score: Number(score), junk: kind === "junk", reasons: decode(reasons) };
  return [[decode(account), rating]];
}

function writeFilterNote(message: QueuedMessage, { hold, wasAccepted }: Standing): string {
  const { id, internal, account, junk, junkScore, junkRatings = {}, verp, tls } = message;
  const words = [`id=${id}`, internal && "ours", junk && "junk", hold && "hold"];
  if (wasAccepted) words.push("accepted");
  if (junkScore !== undefined) words.push(`score=${junkScore}`);
  if (account) words.push(`account=${Buffer.from(account).toString("base64url")}`);
  if (tls) words.push(`tls=${tls}`);
  if (verp) words.push(`verp=${verp}`);
  words.push(...Object.entries(junkRatings).slice(0, MAX_RATINGS).map(writeRating));
  return makeField(NAME, words.filter(Boolean).join(" ")).raw;
}

function readFilterNote(fields: readonly HeaderField[]): FilterNote | undefined {
  const text = firstValue(fields, NAME.toLowerCase());
  if (text === undefined) return undefined;
  const words = text.split(/\s+/);
  const score = /\bscore=([\d.]{1,20})/.exec(text)?.[1];
  const account = /\baccount=([\w-]{1,1000})/.exec(text)?.[1];
  const ratings = words.flatMap(readRating);
  return {
    internal: words.includes("ours"),
    account: account && Buffer.from(account, "base64url").toString(),
    junk: words.includes("junk"),
    hold: words.includes("hold"),
    wasAccepted: words.includes("accepted"),
    junkScore: Number(score) >= 0 ? Number(score) : undefined,
    junkRatings: ratings.length > 0 ? Object.fromEntries(ratings) : undefined,
    tls: (["required", "optional"] as const).find((wish) => words.includes(`tls=${wish}`)),
    verp: /\bverp=([-=+]{2})/.exec(text)?.[1],
  };
}

/** The message as a filter gets it. REQUIRETLS is for the way on, and the note brings it back. */
export function asForFilter(message: QueuedMessage, standing: Standing): QueuedMessage {
  return { ...message, trace: writeFilterNote(message, standing) + message.trace, tls: undefined };
}

// Mail that comes back from a content filter, with the note that we gave it.

/** How far beyond the size limit a message may be when it comes back. */
export const FILTER_GROWTH = 1024 * 1024;

/** Mail that has lost its note is a stranger's: to sign it would vouch for anyone's From. */
const NO_NOTE: FilterNote = { internal: false, junk: false, hold: false };

export interface Returned {
  readonly note: FilterNote;
  /** Our results and junk score, which go back among the trace fields, for ARC and for each user. */
  readonly trace: string;
  /** The header to store. */
  readonly fields: HeaderField[];
}

/** Undefined unless the message comes back from a filter, on its listener or by `sendmail`. */
export function readReturned(
  given: readonly HeaderField[],
  { reinjected, uid }: { readonly reinjected?: boolean; readonly uid?: number },
  { filters, transports, hostname }: Config,
): Returned | undefined {
  const hasPipe = Object.values(transports).some(({ type }) => type === "pipe");
  const isBySendmail = uid !== undefined && (hasPipe || filters.after_queue !== undefined);
  if (!reinjected && !isBySendmail) return undefined;
  const note = readFilterNote(given) ?? (reinjected ? NO_NOTE : undefined);
  if (!note) return undefined;
  const results = given.find((field) => claimsToBeOurs(field, hostname));
  const rating = note.junkScore === undefined ? undefined : given.find(isRatingField);
  const fields = given.filter(
    (field) =>
      field !== results && field !== rating && field.name !== "return-path" && !isFilterNote(field),
  );
  return { note, trace: (results?.raw ?? "") + (rating?.raw ?? ""), fields };
}

export function withNote(
  entry: Omit<NewEntry, "recipients">,
  returned?: Returned,
): Omit<NewEntry, "recipients"> {
  if (!returned) return entry;
  const { hold, wasAccepted, ...findings } = returned.note;
  const tls = findings.tls ?? entry.message.tls;
  const trace = returned.trace + entry.message.trace;
  return { ...entry, hold, wasAccepted, message: { ...entry.message, ...findings, tls, trace } };
}
