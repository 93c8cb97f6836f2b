// Set operations on ascending ranges.
import { appendRange, type Range } from "../syntax/sequence-set.ts";

export function intersect(some: readonly Range[], others: readonly Range[]): Range[] {
  const common: Range[] = [];
  let next = 0;
  for (const [first, last] of some) {
    for (let other = others[next]; other && other[0] <= last; other = others[++next]) {
      if (other[1] >= first) common.push([Math.max(first, other[0]), Math.min(last, other[1])]);
      if (other[1] > last) break;
    }
  }
  return common;
}

export function unite(some: readonly Range[], others: readonly Range[]): Range[] {
  const united: Range[] = [];
  for (const range of [...some, ...others].sort((one, other) => one[0] - other[0])) {
    appendRange(united, ...range);
  }
  return united;
}
