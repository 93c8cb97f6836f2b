// The URL of a PostgreSQL store, in libpq's form. Unlike a URL of the web it may list several hosts.

const SSL_MODES = ["disable", "prefer", "require", "verify-ca", "verify-full"] as const;
const DEFAULT_PORT = 5432;
const SHAPE = /^postgres(?:ql)?:\/\/([^:/?@]+)(?::([^/?]*))?@([^/?@]+)\/([^/?@]+)(?:\?([^@]*))?$/i;
const HOST = /^(?:\[([\da-f:.]+)\]|([^:[\]\s]+))(?::(\d{1,5}))?$/i;

export interface DatabaseHost {
  /** A name, an address, or the folder of a Unix socket. */
  readonly host: string;
  readonly port: number;
}

export interface StoreUrl {
  readonly hosts: readonly DatabaseHost[];
  readonly user: string;
  readonly password: string;
  readonly database: string;
  readonly schema: string;
  readonly sslMode: (typeof SSL_MODES)[number];
  readonly sslRootCert?: string;
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Error("has a % that starts no escape; write it as %25");
  }
}

function parseHost(text: string): DatabaseHost {
  const [, address, name, digits] = HOST.exec(text) ?? [];
  const host = address ?? name;
  const port = Number(digits ?? DEFAULT_PORT);
  if (host && port > 0 && port < 65_536) return { host: decode(host), port };
  throw new Error("expected each host as name, name:port or [address]:port, with commas between");
}

function parseOptions(query: string): Pick<StoreUrl, "schema" | "sslMode" | "sslRootCert"> {
  const {
    schema = "pillarbox",
    sslmode = "prefer",
    sslrootcert,
    target_session_attrs: wanted = "primary",
    ...unknown
  } = Object.fromEntries(new URLSearchParams(query));
  if (Object.keys(unknown).length > 0 || !["primary", "read-write"].includes(wanted)) {
    throw new Error("expected no other options than schema, sslmode and sslrootcert");
  }
  const sslMode = SSL_MODES.find((mode) => mode === sslmode);
  if (!sslMode) throw new Error(`expected sslmode to be one of ${SSL_MODES.join(", ")}`);
  if (sslrootcert !== undefined && !(sslrootcert.startsWith("/") && sslMode.startsWith("verify"))) {
    throw new Error(
      "expected sslrootcert to be a full path, with sslmode=verify-full or verify-ca",
    );
  }
  if (!/^[a-z_][a-z\d_]{0,39}$/.test(schema)) {
    throw new Error("expected a schema of up to 40 small letters, digits and underscores");
  }
  return { schema, sslMode, sslRootCert: sslrootcert };
}

/** No error quotes the text: in a faulty URL, any part may be the password. */
export function parseStoreUrl(text: string): StoreUrl {
  const [, user, password = "", hosts, database, query = ""] = SHAPE.exec(text) ?? [];
  if (!user || !hosts || !database) {
    throw new Error(
      "expected postgres://user:password@host/database; in a password, write / as %2F and ? as %3F",
    );
  }
  return {
    hosts: hosts.split(",").map(parseHost),
    user: decode(user),
    password: decode(password),
    database: decode(database),
    ...parseOptions(query),
  };
}
