// What the import has read of Postfix, and how its tables, lists and sockets are named here.
import { listItems, parseTableName, TableName } from "../../config/table-name.ts";
import { errorText } from "../../log/logger.ts";
import { logicalLines } from "../../tables/text-file.ts";
import { type Listener, type Plan, readListFile, type Setting, words } from "../settings/plan.ts";
import type { Parameters, Service } from "./config.ts";

/** A service that takes mail from the network. */
export interface SmtpdListener extends Listener {
  readonly kind: "smtp" | "submission" | "submissions" | "reinject";
  readonly parameters: Parameters;
}

export interface PostfixInstallation {
  readonly plan: Plan;
  readonly main: Parameters;
  readonly services: readonly Service[];
  /** Without those that take mail back from a filter. */
  readonly listeners: readonly SmtpdListener[];
}

export const TEXT_TABLE = /^(?:texthash|hash|btree|lmdb|cdb)$/;
const FILE_TABLE = /^(?:texthash|hash|btree|lmdb|cdb|cidr|regexp|pcre|sqlite|pgsql|mysql|ldap)$/;
const MAX_LIST_DEPTH = 10;

/** With an absolute path. Undefined for a type that Pillarbox lacks. */
export function tableOf(main: Parameters, text: string): TableName | undefined {
  const table = parseTableName(text.replace(/^(?:proxy:)?s?dbm:/, "hash:"));
  if (!table || !FILE_TABLE.test(table.type) || table.source.startsWith("{")) return table;
  return new TableName(table.type, main.path(table.source));
}

export function tablesOf({ main, plan }: PostfixInstallation, setting: Setting): string[] {
  return listItems(setting.value).flatMap((item) => {
    const table = tableOf(main, item);
    if (!table)
      plan.block(setting, "It names a type of table that docs/reference/tables.md does not list.");
    return table ? [String(table)] : [];
  });
}

/** A list of hosts or domains, with the content of each `/file` in its place. */
export async function matchList(
  postfix: PostfixInstallation,
  setting: Setting,
  depth = 0,
): Promise<string[]> {
  const items: string[] = [];
  for (const item of listItems(setting.value)) {
    if (!item.startsWith("/")) {
      items.push(item);
      continue;
    }
    try {
      if (depth > MAX_LIST_DEPTH) throw new Error(`${item} includes itself`);
      const lines = logicalLines(await readListFile(postfix.main.path(item)), item);
      const value = lines.flatMap(({ text }) => words(text)).join(" ");
      items.push(...(await matchList(postfix, { ...setting, value }, depth + 1)));
    } catch (error) {
      if (depth > 0) throw error;
      postfix.plan.block(setting, `${errorText(error)}.`);
      // It may have held exceptions to what follows.
      return items;
    }
  }
  return items;
}

/** Where a socket that Postfix names from its queue folder is. */
export function socketAddress(main: Parameters, address: string): string {
  return address.replace(/^(?:unix|local):(\/?)/, (_, slash) =>
    slash ? "unix:/" : `unix:${main.text("queue_directory")}/`,
  );
}
