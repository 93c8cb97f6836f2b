import { appendRange, type Range } from "../syntax/sequence-set.ts";

/** Ascending ranges with all that is in either. */
export function uniteRanges(some: readonly Range[], others: readonly Range[]): Range[] {
  const united: Range[] = [];
  for (const range of [...some, ...others].sort((one, other) => one[0] - other[0])) {
    appendRange(united, ...range);
  }
  return united;
}
