// Mail that comes back from a content filter, with the note that we gave it.

import { claimsToBeOurs } from "../authenticity/forged-results.ts";
import type { Config } from "../config/schema.ts";
import { isRatingField } from "../junk/rating.ts";
import type { HeaderField } from "../message/header.ts";
import { type FilterNote, isFilterNote, readFilterNote } from "../queue/filter-note.ts";
import type { NewEntry } from "../store/queue/entries.ts";
import type { Origin } from "./origin.ts";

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
  { reinjected, uid }: Origin,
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
