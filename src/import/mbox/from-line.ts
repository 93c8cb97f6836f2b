// The line that begins each message of an mbox (RFC 4155): "From ", a sender and a date.
import { calendarDay } from "../../message/dates.ts";
import { startsField } from "../../message/header.ts";

/** As the sender, it says that the file is quoted although it has Dovecot's fields. */
export const OUR_SENDER = "pillarbox-mboxrd";
export const MAX_FROM_LINE_BYTES = 1024;

const ZONE = String.raw`(?: +([+-]\d{4})| +[A-Z]{2,5})`;
const DATED = new RegExp(
  String.raw`^From [^\n]*?\b[A-Z][a-z]{2},? +([A-Z][a-z]{2}) +(\d\d?) +(\d\d?):(\d\d)(?::(\d\d))?` +
    String.raw`${ZONE}{0,2} +(\d{4})${ZONE}?(?: +remote from \S+)? *\r?\n`,
);
/** Thunderbird has written these, and some scripts a sender alone. */
const UNDATED = /^From (?:- ?|MAILER-DAEMON ?)?\r?\n/;

/** `text` goes on past the line. Not every writer quotes "From " in a body, hence the strictness. */
export function isFromLine(text: string): boolean {
  const undated = UNDATED.exec(text);
  return undated ? startsField(text.slice(undated[0].length)) : DATED.test(text);
}

/** For a line that `isFromLine` does not take: whether it stands before a header all the same. */
export function mayBeFromLine(text: string): boolean {
  return startsField(text.slice(text.indexOf("\n") + 1));
}

/** Without a zone it is local time, as delivery programs write it and Dovecot reads it. */
export function dateOfFromLine(line: string): number | undefined {
  const [, month = "", day, hours, minutes, seconds = "0", early, year, late] =
    DATED.exec(line) ?? [];
  if (calendarDay(Number(year), month, Number(day)) === undefined) return undefined;
  const time = Date.parse(
    `${day} ${month} ${year} ${hours}:${minutes}:${seconds} ${early ?? late ?? ""}`,
  );
  return Number.isNaN(time) ? undefined : time;
}

export function formatFromLine(time: number): string {
  const [weekday = "", day, month, year, clock] = new Date(time).toUTCString().split(" ");
  return `From ${OUR_SENDER} ${weekday.slice(0, 3)} ${month} ${day} ${clock} +0000 ${year}\n`;
}
