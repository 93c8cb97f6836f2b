import { randomInt } from "node:crypto";

/** Sorts by time of arrival, and is short enough to read out. */
export function newQueueId(now: number): string {
  const time = Math.max(0, now).toString(36).padStart(9, "0");
  const random = randomInt(36 ** 7)
    .toString(36)
    .padStart(7, "0");
  return (time + random).toUpperCase();
}
