// Users in the admin's own database, found by the admin's own queries.
import { access, constants } from "node:fs/promises";
import type { Config } from "../../config/schema.ts";
import type { DirectorySettings } from "../../config/sections/directories.ts";
import { systemReason } from "../../config/text-file.ts";
import {
  parseSqlTemplate,
  SqlClient,
  type SqlSource,
  type SqlTemplate,
} from "../../tables/sql-client.ts";
import { accountName, type Directory, type DirectoryContext, type Entry } from "./directory.ts";
import { type Fields, nameIn, toEntry, toFields } from "./fields.ts";
import { parseConnect } from "./sql-connect.ts";
import { expandVariables, requireUserVariable, VARIABLE } from "./variables.ts";

type Settings = DirectorySettings<"sqlite" | "postgres" | "mysql">;

async function sourceOf(settings: Settings, config: Config): Promise<SqlSource> {
  if (settings.type !== "sqlite") {
    const engine = settings.type;
    return { engine, servers: await parseConnect(settings.connect.trim(), engine, config) };
  }
  const path = config.resolvePath(settings.path);
  await access(path, constants.R_OK).catch((error: unknown) => {
    throw new Error(`cannot read ${path}: ${systemReason(error)}`);
  });
  return { engine: "sqlite", path };
}

export async function openSql(
  settings: Settings,
  { config }: DirectoryContext,
): Promise<Directory> {
  const prepare = (setting: string, query: string): SqlTemplate => {
    requireUserVariable(setting, query);
    return parseSqlTemplate(query, settings.type, VARIABLE);
  };
  const passwordQuery = prepare("password_query", settings.password_query);
  const userQuery = settings.user_query && prepare("user_query", settings.user_query);
  const listQuery = settings.list_query?.replaceAll("%%", "%");
  const client = new SqlClient(await sourceOf(settings, config));

  async function findRow(query: SqlTemplate, name: string): Promise<Fields | undefined> {
    const values = query.parameters.map((parameter) => expandVariables(parameter, name));
    const [row, another] = await client.rows(query.text, values);
    if (another) throw new Error("a query gave more than one row for one user");
    return row && toFields(Object.entries(row));
  }

  async function list(query: string): Promise<string[]> {
    const rows = (await client.rows(query, [])).map((row) => toFields(Object.entries(row)));
    return rows.flatMap(
      (row) => nameIn(row, config) ?? accountName(row.values().next().value ?? "", config) ?? [],
    );
  }

  return {
    async find(name: string): Promise<Entry | undefined> {
      const user = await findRow(userQuery || passwordQuery, name);
      if (!user) return undefined;
      const login = userQuery ? await findRow(passwordQuery, name) : user;
      const entry = toEntry(
        name,
        new Map([...[...user].filter(([field]) => field !== "password"), ...(login ?? [])]),
        config,
        settings.default_scheme,
      );
      // As with `AND active` in password_query alone: mail still comes, but no login works.
      return login ? entry : { ...entry, disabled: true };
    },
    list: listQuery ? () => list(listQuery) : undefined,
    close: () => client.close(),
  };
}
