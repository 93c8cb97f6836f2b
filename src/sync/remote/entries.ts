// From FETCH and VANISHED responses to entries.

import type { Range } from "../../imap/syntax/sequence-set.ts";
import { calendarDay, timeOfDay } from "../../message/dates.ts";
import type { Entry } from "../side.ts";
import { itemsOf, malformed, numberOf, textOf, type Value } from "./values.ts";

export const ENTRY_ITEMS = "(UID FLAGS RFC822.SIZE INTERNALDATE)";

const SYSTEM_FLAG = /^\\(?:answered|flagged|deleted|seen|draft)$/i;
/** An atom (RFC 3501 §9), and no longer than the store takes. */
const KEYWORD = /^[!#$&'+-[^-z|}~]{1,128}$/;
const MAX_FLAG_BYTES = 2000;
const DATE_TIME = /^ ?(\d\d?)-([a-z]{3})-(\d{4}) (\d\d):(\d\d):(\d\d) ([+-]\d{4})$/i;

/** One that cannot be read is 1970, which is no reason to leave the message behind. */
function secondsOf(text: string): number {
  const [, day, month = "", year, hours, minutes, seconds, zone = ""] = DATE_TIME.exec(text) ?? [];
  const midnight = calendarDay(Number(year), month, Number(day));
  if (midnight === undefined) return 0;
  return (midnight + timeOfDay(Number(hours), Number(minutes), Number(seconds), zone)) / 1000;
}

function flagsOf(value: Value | undefined): string {
  let room = MAX_FLAG_BYTES;
  const names = itemsOf(value).map(textOf);
  const kept = names.filter((name) => {
    if (SYSTEM_FLAG.test(name)) return true;
    room -= name.length + 1;
    return room >= 0 && KEYWORD.test(name);
  });
  return kept.join(" ");
}

/** Undefined for a FETCH that only tells of someone else's change. */
export function toEntry(fields: ReadonlyMap<string, Value>): Entry | undefined {
  if (!["UID", "FLAGS", "RFC822.SIZE", "INTERNALDATE"].every((name) => fields.has(name))) {
    return undefined;
  }
  return {
    uid: numberOf(fields.get("UID")),
    flags: flagsOf(fields.get("FLAGS")),
    size: numberOf(fields.get("RFC822.SIZE")),
    date: secondsOf(textOf(fields.get("INTERNALDATE"))),
  };
}

export function parseUidSet(text: string): Range[] {
  return text.split(",").map((part) => {
    const [, first, last = first] = /^(\d{1,10})(?::(\d{1,10}))?$/.exec(part) ?? [];
    if (first === undefined) throw malformed("a bad set of UIDs");
    return [Math.min(Number(first), Number(last)), Math.max(Number(first), Number(last))];
  });
}
