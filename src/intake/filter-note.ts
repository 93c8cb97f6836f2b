// A field that goes through a content filter with the message, so that on the way back in we know
// what we had found. It is taken out of all mail that arrives, so a sender cannot forge it.
import { claimsToBeOurs } from "../authenticity/forged-results.ts";
import type { Config } from "../config/schema.ts";
import { firstValue, type HeaderField, makeField } from "../message/header.ts";
import type { NewEntry, QueuedMessage } from "../store/queue/entries.ts";
import type { Origin } from "./origin.ts";

const NAME = "X-Pillarbox-Filter";
/** How far beyond the size limit a message may be when it comes back. */
export const FILTER_GROWTH = 1024 * 1024;

interface FilterNote
  extends Pick<QueuedMessage, "vouched" | "junk" | "junkScore" | "verp" | "tls"> {
  readonly hold: boolean;
}

/** Mail that has lost its note is a stranger's: to sign it would vouch for anyone's From. */
const NO_NOTE: FilterNote = { vouched: false, junk: false, hold: false };

export function isFilterNote({ name }: HeaderField): boolean {
  return name === NAME.toLowerCase();
}

export function writeFilterNote({ message, hold }: Pick<NewEntry, "message" | "hold">): string {
  const { id, vouched, junk, junkScore, verp, tls } = message;
  const words = [`id=${id}`, vouched && "ours", junk && "junk", hold && "hold"];
  if (junkScore !== undefined) words.push(`score=${junkScore}`);
  if (tls) words.push(`tls=${tls}`);
  if (verp) words.push(`verp=${verp}`);
  return makeField(NAME, words.filter(Boolean).join(" ")).raw;
}

function readFilterNote(fields: readonly HeaderField[]): FilterNote | undefined {
  const text = firstValue(fields, NAME.toLowerCase());
  if (text === undefined) return undefined;
  const words = text.split(/\s+/);
  const score = /\bscore=([\d.]{1,20})/.exec(text)?.[1];
  return {
    vouched: words.includes("ours"),
    junk: words.includes("junk"),
    hold: words.includes("hold"),
    junkScore: Number(score) >= 0 ? Number(score) : undefined,
    tls: (["required", "optional"] as const).find((wish) => words.includes(`tls=${wish}`)),
    verp: /\bverp=([-=+]{2})/.exec(text)?.[1],
  };
}

export interface Returned {
  readonly note: FilterNote;
  /** Our Authentication-Results field, which goes back among the trace fields, for ARC. */
  readonly results: string;
  /** The header to store. */
  readonly fields: HeaderField[];
}

/** Undefined unless the message comes back from a filter, on its listener or by `sendmail`. */
export function readReturned(
  given: readonly HeaderField[],
  { reinjected, uid }: Origin,
  { filters, hostname }: Config,
): Returned | undefined {
  if (!reinjected && (uid === undefined || !filters.after_queue)) return undefined;
  const note = readFilterNote(given) ?? (reinjected ? NO_NOTE : undefined);
  if (!note) return undefined;
  const results = given.find((field) => claimsToBeOurs(field, hostname));
  const fields = given.filter(
    (field) => field !== results && field.name !== "return-path" && !isFilterNote(field),
  );
  return { note, results: results?.raw ?? "", fields };
}

export function withNote(
  entry: Omit<NewEntry, "recipients">,
  returned?: Returned,
): Omit<NewEntry, "recipients"> {
  if (!returned) return entry;
  const { hold, ...findings } = returned.note;
  const tls = findings.tls ?? entry.message.tls;
  const trace = returned.results + entry.message.trace;
  return { ...entry, hold, message: { ...entry.message, ...findings, tls, trace } };
}
