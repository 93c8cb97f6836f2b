// Where the config, and the table files that it names, name a transport.

import { splitBracedList, unbrace } from "../../config/braces.ts";
import type { Config } from "../../config/schema.ts";
import { findTableNames, type TableName } from "../../config/table-name.ts";
import { readTextFile } from "../../config/text-file.ts";
import { logicalLines } from "../../tables/text-file.ts";

const FILE_TYPES = ["texthash", "hash", "btree", "lmdb", "cdb", "cidr", "regexp", "pcre"];
const MAX_TABLE_BYTES = 256 * 1024 * 1024;

/** A pattern between its delimiters, or a key, and the blanks before the value. */
const PATTERN_KEY = /^(?:!?([^\w\s])(?:\\.|(?!\1)[^\\])*\1\w*)+\s+/;
const PLAIN_KEY = /^(?:"(?:[^"\\]|\\.)*"|[^\s"])+\s+/;

interface Entry {
  readonly value: string;
  /** `file:line` */
  readonly rule: string;
}

/** None for a table that can only be asked for one key at a time, such as a database. */
async function entriesOf(
  config: Config,
  { type, source }: TableName,
  rule: string,
): Promise<Entry[]> {
  const inside = unbrace(source);
  if (type === "static") return [{ value: inside ?? source, rule }];
  if (type === "inline") {
    return splitBracedList(inside ?? "").map((item) => ({
      value: item.replace(/^[^=]*=/, ""),
      rule,
    }));
  }
  if (!FILE_TYPES.includes(type)) return [];

  const lines =
    inside === undefined
      ? logicalLines((await readTextFile(config.resolvePath(source), MAX_TABLE_BYTES)).text, source)
      : splitBracedList(inside).map((text) => ({ text, rule }));
  const key = type === "regexp" || type === "pcre" ? PATTERN_KEY : PLAIN_KEY;
  return lines.map((line) => ({ value: line.text.replace(key, ""), rule: line.rule }));
}

/** `file:line` of each use. */
export async function findUses(config: Config, name: string): Promise<string[]> {
  const uses = new Set<string>();
  if (config.filters.after_queue?.transport === name) {
    uses.add(config.locate("filters", "after_queue"));
  }
  for (const { name: table, key } of findTableNames(config)) {
    // In an access table, only the action FILTER names a transport.
    const naming = key.includes("transport_maps") ? /^([^:]*)/ : /^\s*FILTER\s+([^:]*)/i;
    for (const { value, rule } of await entriesOf(config, table, config.locate(...key))) {
      if (naming.exec(value)?.[1]?.trim().toLowerCase() === name) uses.add(rule);
    }
  }
  return [...uses];
}
