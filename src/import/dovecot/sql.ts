import type { Table } from "../../config/toml/keys.ts";
import { allLines } from "./conf.ts";
import { type Database, take, templateOf } from "./database.ts";
import { type Dovecot, find, pathOf, sectionsOf } from "./source.ts";

const TYPES = new Map(Object.entries({ mysql: "mysql", pgsql: "postgres", sqlite: "sqlite" }));
const CONNECT_WORDS = /^(?:host|port|dbname|user|password|sslmode|sslrootcert|ssl_ca)$/;

/** 2.4 has a section for each server in place of `connect`. */
function connectOf({ plan }: Dovecot, { scopes }: Database, driver: string): string {
  const pairs = scopes.flatMap((scope) => {
    const general = scope.lines.filter(({ key }) => key.startsWith(`${driver}_`));
    const servers = sectionsOf(scope, driver);
    const lines = [...general, ...servers.flatMap(allLines)];
    const hosts = servers.filter(
      (server) => server.label && !allLines(server).some(({ key }) => key.endsWith("host")),
    );
    const named = lines.flatMap((line) => {
      const word = line.key.replace(`${driver}_`, "").replace("ssl_client_ca_file", "ssl_ca");
      if (word === "ssl" && line.value === "yes") {
        plan.used("directories", line);
        return ["sslmode=verify-full"];
      }
      if (!CONNECT_WORDS.test(word)) return [];
      plan.used("directories", line);
      return [
        `${word}=${/[\s']/.test(line.value) ? `'${line.value.replace(/['\\]/g, "\\$&")}'` : line.value}`,
      ];
    });
    return [...hosts.map(({ label }) => `host=${label}`), ...named];
  });
  return [...new Set(pairs)].join(" ");
}

/** Where the database is. Undefined if that cannot be told. */
export function sqlServer(dovecot: Dovecot, database: Database): Table | undefined {
  // In a section, `driver` says only that it is SQL.
  const key = database.scopes.includes(database.section) ? "sql_driver" : "driver";
  const driver = database.scopes.map((scope) => find(scope, key)).find(Boolean);
  dovecot.plan.used("directories", driver);
  const name = driver?.value;
  const type = TYPES.get(name ?? "");
  if (!name || !type) return undefined;
  const connect = take(dovecot, database, "connect", "sqlite_path");
  if (type === "sqlite") {
    return connect && { type, path: pathOf(dovecot, connect, connect.value.split(/\s+\w+=/)[0]) };
  }
  return { type, connect: connect?.value ?? connectOf(dovecot, database, name) };
}

export function sqlDirectory(
  dovecot: Dovecot,
  passdb: Database,
  userdb?: Database,
): Table | undefined {
  const server = sqlServer(dovecot, passdb);
  const password = take(dovecot, passdb, "password_query", "passdb_sql_query");
  if (!server || !password) return undefined;
  const user = userdb && take(dovecot, userdb, "user_query", "userdb_sql_query");
  const list = take(dovecot, userdb ?? passdb, "iterate_query", "userdb_sql_iterate_query");
  const scheme = take(dovecot, passdb, "default_pass_scheme", "passdb_default_password_scheme");
  return {
    ...server,
    password_query: templateOf(passdb, password.value),
    ...(user && { user_query: templateOf(passdb, user.value) }),
    ...(list && { list_query: list.value }),
    default_scheme: scheme?.value ?? (passdb.scopes.length === 1 ? "MD5" : "CRYPT"),
  };
}
