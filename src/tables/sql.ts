// sqlite_table(5), pgsql_table(5) and mysql_table(5).
import { access, constants } from "node:fs/promises";
import { errorText } from "../base/errors.ts";
import { systemReason } from "../config/text-file.ts";
import { parseHostAndPort } from "../config/values.ts";
import { checkTemplate, expand, Parameters, queryBackend, VARIABLE } from "./query.ts";
import {
  parseSqlTemplate,
  SqlClient,
  type SqlEngine,
  type SqlSource,
  type SqlTemplate,
} from "./sql-client.ts";
import type { BackendContext, OpenBackend } from "./table.ts";

type Server = Bun.SQL.PostgresOrMySQLOptions;

const PORTS = { postgres: 5432, mysql: 3306 };

function readQuery(parameters: Parameters, engine: SqlEngine): SqlTemplate {
  // The form from before Postfix 2.2, which many guides still show.
  const isInParts = !parameters.text("query") && parameters.text("table");
  const query = isInParts
    ? `SELECT ${parameters.required("select_field")} FROM ${parameters.required("table")} ` +
      `WHERE ${parameters.required("where_field")} = '%s' ` +
      (parameters.text("additional_conditions") ?? "")
    : parameters.required("query");
  checkTemplate(parameters, "query", query);
  try {
    return parseSqlTemplate(query, engine, VARIABLE);
  } catch (error) {
    throw parameters.problem("query", errorText(error));
  }
}

function readHost(text: string, engine: keyof typeof PORTS): Server | undefined {
  if (/^postgres(ql)?:\/\//.test(text)) return URL.canParse(text) ? { url: text } : undefined;
  const place = text.replace(/^(unix|inet):/, "");
  if (place.startsWith("/")) {
    // PostgreSQL's clients name the folder of the socket.
    const isFolder = engine === "postgres" && !place.includes(".s.PGSQL.");
    return { path: isFolder ? `${place}/.s.PGSQL.${PORTS.postgres}` : place };
  }
  const address = parseHostAndPort(place, PORTS[engine]);
  return address && { hostname: address.host, port: address.port };
}

async function readMysqlTls(parameters: Parameters): Promise<Server> {
  const ca = await parameters.content("tls_cafile");
  const cert = await parameters.content("tls_cert_file");
  const key = await parameters.content("tls_key_file");
  const rejectUnauthorized = parameters.flag("tls_verify_cert") || ca !== undefined;
  return rejectUnauthorized || cert ? { tls: { ca, cert, key, rejectUnauthorized } } : {};
}

async function readSource(
  parameters: Parameters,
  engine: SqlEngine,
  { config }: BackendContext,
): Promise<SqlSource> {
  if (engine === "sqlite") {
    const path = config.resolvePath(parameters.required("dbpath"));
    await access(path, constants.R_OK).catch((error: unknown) => {
      throw parameters.problem("dbpath", `cannot read ${path}: ${systemReason(error)}`);
    });
    return { engine, path };
  }
  const shared = {
    username: parameters.text("user"),
    password: parameters.text("password"),
    database: parameters.text("dbname"),
    ...(engine === "mysql" && (await readMysqlTls(parameters))),
  };
  const servers = parameters.list("hosts", "localhost").map((text) => {
    const server = readHost(text, engine);
    if (!server) throw parameters.problem("hosts", "expected host, host:port or unix:/path");
    if (!server.url) parameters.required("dbname");
    return { ...shared, ...server };
  });
  return { engine, servers };
}

export function sqlOpener(engine: SqlEngine): OpenBackend {
  return async (file, context) => {
    const parameters = await Parameters.read(file, context);
    const query = readQuery(parameters, engine);
    const client = new SqlClient(await readSource(parameters, engine, context));

    async function valuesOf(key: string): Promise<string[]> {
      const values = query.parameters.flatMap((template) => expand(template, key) ?? []);
      if (values.length < query.parameters.length) return [];
      const rows = await client.values(query.text, values);
      // Of an SQLite row, Postfix reads the first column only.
      const cells = rows.flatMap((row) => (engine === "sqlite" ? row.slice(0, 1) : row));
      return cells.filter((cell) => cell !== null);
    }
    return queryBackend(parameters, context, { valuesOf, close: () => client.close() });
  };
}
