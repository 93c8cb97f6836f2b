import type { Snapshot } from "../sql.ts";
import type { HistoryTable } from "./schema.ts";

const BLOCKS_PER_PAGE = 100;

export interface HistorySearch {
  readonly table: HistoryTable;
  /** A line is found if it holds any of these, in any letter case. */
  readonly words: readonly string[];
  /** The `next` of the page before. */
  readonly before?: number;
}

/** One page of a search, newest line first. After the last page there is no `next`. */
export async function searchHistory(
  snapshot: Snapshot,
  { table, words, before = Number.MAX_SAFE_INTEGER }: HistorySearch,
): Promise<{ lines: string[]; next?: number }> {
  const blocks = await snapshot.values<[number, Uint8Array]>(
    `SELECT position, lines FROM ${table} WHERE position < ?
     ORDER BY position DESC LIMIT ${BLOCKS_PER_PAGE}`,
    before,
  );
  const asInJson = words.map((word) => JSON.stringify(word).slice(1, -1));
  const pattern = new RegExp(asInJson.map((word) => RegExp.escape(word)).join("|"), "i");
  const lines = blocks.flatMap(([, block]) => {
    const text = Bun.zstdDecompressSync(block).toString();
    if (!pattern.test(text)) return [];
    return text
      .split("\n")
      .filter((line) => pattern.test(line))
      .reverse();
  });
  return { lines, next: blocks.at(-1)?.[0] };
}
