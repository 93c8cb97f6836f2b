// `date` and `date-time` of RFC 3501 §9.
import { calendarDay, MONTHS, timeOfDay } from "../../message/dates.ts";
import { syntaxError } from "../reply.ts";
import type { CommandReader } from "./command-reader.ts";

const DATE = /^(\d\d?)-([a-z]{3})-(\d{4})$/i;
const DATE_TIME = /^ ?(\S+) ([01]\d|2[0-3]):([0-5]\d):([0-5]\d|60) ([+-]\d\d[0-5]\d)$/;

function parseDate(text: string): number | undefined {
  const [, day, month = "", year] = DATE.exec(text) ?? [];
  return calendarDay(Number(year), month, Number(day));
}

/** The day's midnight in UTC. */
export async function readDate(reader: CommandReader): Promise<number> {
  const day = parseDate(await reader.string());
  if (day === undefined) throw syntaxError("Expected a date such as 1-Feb-2024");
  return day;
}

export async function readDateTime(reader: CommandReader): Promise<number> {
  const [, date = "", hours, minutes, seconds, zone = ""] =
    DATE_TIME.exec(await reader.string()) ?? [];
  const day = parseDate(date) ?? Number.NaN;
  const time = day + timeOfDay(Number(hours), Number(minutes), Number(seconds), zone);
  // The zone must not move it to a year that four digits cannot write.
  const year = new Date(time).getUTCFullYear();
  if (year >= 0 && year <= 9999) return time;
  throw syntaxError('Expected a time such as "01-Feb-2024 17:30:00 +0100"');
}

export function formatDateTime(time: number): string {
  const date = new Date(time);
  const iso = date.toISOString();
  const day = `${iso.slice(8, 10)}-${MONTHS[date.getUTCMonth()]}-${iso.slice(0, 4)}`;
  return `"${day} ${iso.slice(11, 19)} +0000"`;
}
