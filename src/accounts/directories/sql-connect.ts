// Where a database is: a URL, or the `name=value` words of Dovecot and libpq.
import type { Config } from "../../config/schema.ts";
import { readAuthorities } from "./authorities.ts";

type Engine = "postgres" | "mysql";
type Server = Bun.SQL.PostgresOrMySQLOptions;

const DEFAULT_PORTS = { postgres: 5432, mysql: 3306 };
const SCHEMES = { postgres: /^postgres(?:ql)?:\/\//i, mysql: /^(?:mysql|mariadb):\/\//i };
const SSL_MODES = ["disable", "prefer", "require", "verify-ca", "verify-full"];
const WORD = /\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(\S*))\s*/gy;

const NAMES = ["host", "port", "dbname", "user", "password", "sslmode", "sslrootcert", "ssl_ca"];
/** They tune Dovecot's own client, and change neither where we connect nor how safely. */
const PASSED_OVER = ["maxconns", "connect_timeout", "read_timeout", "write_timeout"];

/** No message repeats a part of the text, since any might be part of a password. */
function readWords(connect: string): URLSearchParams {
  const words = new URLSearchParams();
  const rest = connect.replace(WORD, (_, name: string, quoted?: string, plain?: string) => {
    words.append(name, plain ?? quoted?.replace(/\\(.)/g, "$1") ?? "");
    return "";
  });
  const isKnown = (name: string): boolean => NAMES.includes(name) || PASSED_OVER.includes(name);
  if (rest === "" && words.keys().every(isKnown)) return words;
  throw new Error(`expected a URL in connect, or name=value words of ${NAMES.join(", ")}`);
}

/** A server for each `host`. */
export async function parseConnect(
  connect: string,
  engine: Engine,
  config: Config,
): Promise<Server[]> {
  if (SCHEMES[engine].test(connect) && URL.canParse(connect)) return [{ url: connect }];

  const words = readWords(connect);
  const port = Number(words.get("port") ?? DEFAULT_PORTS[engine]);
  const caFile = words.get("sslrootcert") ?? words.get("ssl_ca") ?? undefined;
  const ca = await readAuthorities(config, caFile);
  const sslMode = words.get("sslmode") ?? (ca ? "verify-full" : undefined);
  if (!words.has("host")) throw new Error("expected host=… in connect");
  if (!(port >= 1 && port <= 65_535)) throw new Error("expected a number after port= in connect");
  if (sslMode && !SSL_MODES.includes(sslMode)) {
    throw new Error(`expected one of ${SSL_MODES.join(", ")} after sslmode= in connect`);
  }

  const login = {
    database: words.get("dbname") ?? undefined,
    username: words.get("user") ?? undefined,
    password: words.get("password") ?? undefined,
  };
  return words.getAll("host").map((host) => {
    if (host.startsWith("/")) {
      return { ...login, path: engine === "postgres" ? `${host}/.s.PGSQL.${port}` : host };
    }
    const address = `${host.includes(":") ? `[${host}]` : host}:${port}`;
    const url = `${engine}://${address}/${sslMode ? `?sslmode=${sslMode}` : ""}`;
    return { ...login, url, ...(ca && { tls: { ca } }) };
  });
}
