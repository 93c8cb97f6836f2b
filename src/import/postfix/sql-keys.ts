// Lists the keys of an SQL table whose query is of the plain kind that PostfixAdmin has.
import { dirname, resolve } from "node:path";
import type { TableName } from "../../config/table-name.ts";
import { SqlClient, type SqlSource } from "../../tables/sql-client.ts";
import { logicalLines } from "../../tables/text-file.ts";
import { readSettingsFile } from "../settings/files.ts";
import { words } from "../settings/rules.ts";

const NAME = '[\\w.`"]+';
const VALUE = "(?:'[\\w -]*'|\\w+)";
const CONDITION = `(?:not )?${NAME}(?: ?(?:=|!=|<>) ?${VALUE})?`;
/** Only comparisons pass, so the query that is sent calls no function and changes nothing. */
const PLAIN_QUERY = new RegExp(
  `^select (?:${NAME}|${VALUE}) from (${NAME}) where ((?:${CONDITION} and )*)(${NAME}) ?= ?'%s'((?: and ${CONDITION})*)(?: limit 1)? ?;?$`,
  "i",
);

export function listingQuery(query: string): string | undefined {
  const [, table, before, column, after] =
    PLAIN_QUERY.exec(query.replace(/\s+/g, " ").trim()) ?? [];
  return table && `SELECT ${column} FROM ${table} WHERE ${before}${column} IS NOT NULL${after}`;
}

function sourceOf(
  { type, source }: TableName,
  file: Record<string, string | undefined>,
): SqlSource {
  if (type === "sqlite") {
    return { engine: "sqlite", path: resolve(dirname(source), file.dbpath ?? "") };
  }
  if (Object.keys(file).some((name) => name.startsWith("tls"))) {
    throw new Error("its server needs TLS");
  }
  const login = { username: file.user, password: file.password, database: file.dbname };
  const servers = words(file.hosts ?? "localhost").map((host) => {
    if (host.includes("://")) return { url: host };
    if (host.startsWith("unix:")) return { ...login, path: host.slice("unix:".length) };
    const [, hostname, port] = /^(?:inet:)?(.*?)(?::(\d+))?$/.exec(host) ?? [];
    return { ...login, hostname, port: Number(port ?? (type === "mysql" ? 3306 : 5432)) };
  });
  return { engine: type === "mysql" ? "mysql" : "postgres", servers };
}

export async function listSqlKeys(table: TableName): Promise<string[]> {
  const lines = logicalLines(await readSettingsFile(table.source), table.source);
  const file = Object.fromEntries(
    lines.map(({ text }) => /^(\w*)\s*=?\s*(.*)$/s.exec(text)?.slice(1) ?? []),
  );
  const { select_field, where_field, additional_conditions = "" } = file;
  const oldStyle = `SELECT ${select_field} FROM ${file.table} WHERE ${where_field} = '%s' ${additional_conditions}`;
  const query = file.domain ? undefined : listingQuery(file.query ?? oldStyle);
  if (!query) throw new Error("the query is not of the form SELECT … FROM … WHERE column = '%s'");
  const client = new SqlClient(sourceOf(table, file));
  try {
    return (await client.values(query, [])).flatMap(([key]) => key ?? []).sort();
  } catch {
    // A driver's message may quote the login.
    throw new Error("the database did not answer the query");
  } finally {
    await client.close();
  }
}
