import { answerRequests } from "../../base/worker.ts";
import { truncate } from "../../message/header.ts";
import { LIMITS } from "../capabilities.ts";
import { type Comparison, comparer, stepsOf } from "./compare.ts";
import { RegexCache } from "./regex.ts";

export interface Search {
  readonly comparison: Comparison;
  readonly keys: readonly string[];
  /** No key is begun after this long. */
  readonly limitMs: number;
}

export interface Findings {
  /** How many keys were tried. If there are match values, they are those of the last. */
  readonly tried: number;
  readonly found?: readonly string[];
  readonly tookMs: number;
}

const regexes = new RegexCache();

answerRequests(({ comparison, keys, limitMs }: Search): Findings => {
  const start = performance.now();
  const compare = comparer(comparison, regexes);
  let tried = 0;
  let found: string[] | undefined;
  for (const key of keys) {
    // Each may be past the limit.
    stepsOf(comparison, key, regexes);
    found = compare(key)?.map((text) => truncate(text, LIMITS.variableBytes));
    tried++;
    if (found || performance.now() - start > limitMs) break;
  }
  return { tried, found, tookMs: performance.now() - start };
});
