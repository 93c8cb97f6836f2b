// Pooled queries to the admin's own databases, for lookup tables and directories of users.
import { Pool } from "./pool.ts";
import type { SqliteReply } from "./sqlite-worker.ts";

export type SqlSource =
  | { readonly engine: "sqlite"; readonly path: string }
  | {
      readonly engine: "postgres" | "mysql";
      /** Such as `[{ url }]`. If one is down, the next is asked. */
      readonly servers: readonly Bun.SQL.PostgresOrMySQLOptions[];
    };

/** Every value as text, or null for SQL's NULL. */
export type SqlText = string | null;

interface Link {
  query(text: string, parameters: readonly string[], asArrays: boolean): Promise<object[]>;
  destroy(): void;
}

const TIMEOUT_MS = 10_000;

// In the executable, an entry point keeps its path below src/.
const WORKER_PATH =
  typeof COMPILED === "undefined"
    ? new URL("./sqlite-worker.ts", import.meta.url).href
    : "./tables/clients/sqlite-worker.ts";

function sqliteLink(path: string): Link {
  const worker = new Worker(WORKER_PATH, { smol: true, ref: false });
  return {
    query: (text, parameters, asArrays) =>
      new Promise((resolve, reject) => {
        worker.onerror = ({ message }): void => reject(new Error(message));
        worker.onmessage = ({ data }: MessageEvent<SqliteReply>): void =>
          "rows" in data ? resolve(data.rows) : reject(new Error(data.error));
        worker.postMessage({ path, text, parameters, asArrays });
      }),
    destroy: () => worker.terminate(),
  };
}

/**
 * PostgreSQL types a parameter by its place, as it does a literal, which keeps `citext` and number
 * columns working. Where the place gives no type, as in `concat($1)`, the parameter needs a cast.
 */
function castUntyped(text: string, error: unknown): string | undefined {
  const { errno, message } = error as { errno?: string; message: string };
  const [, number] = (errno === "42P18" && /\$(\d+)/.exec(message)) || [];
  const cast = number && text.replace(new RegExp(`\\$${number}(?!\\d|::text)`), "$&::text");
  return cast === text ? undefined : cast;
}

function serverLink(options: Bun.SQL.PostgresOrMySQLOptions): Link {
  const sql = new Bun.SQL({ ...options, max: 1, connectionTimeout: TIMEOUT_MS / 1000 });
  const withCasts = new Map<string, string>();
  const query: Link["query"] = async (text, parameters, asArrays) => {
    const sent = withCasts.get(text) ?? text;
    try {
      const pending = sql.unsafe(sent, [...parameters]);
      const rows: object[] = await (asArrays ? pending.values() : pending);
      // MySQL's CALL gives a list of result sets, the last of them its status.
      return /^\s*call\b/i.test(text) && Array.isArray(rows[0]) ? rows[0] : rows;
    } catch (error) {
      const cast = castUntyped(sent, error);
      if (!cast) throw error;
      withCasts.set(text, cast);
      return query(text, parameters, asArrays);
    }
  };
  return { query, destroy: () => void sql.close({ timeout: 0 }).catch(() => {}) };
}

function asText(value: unknown): SqlText {
  if (value === null || value === undefined) return null;
  // As PostgreSQL prints them.
  if (typeof value === "boolean") return value ? "t" : "f";
  return value instanceof Uint8Array ? Buffer.from(value).toString() : String(value);
}

/** Connects on first use. A query throws if no server answers it within ten seconds. */
export class SqlClient {
  private readonly pool: Pool<Link>;

  constructor(source: SqlSource) {
    const connectors =
      source.engine === "sqlite"
        ? [async () => sqliteLink(source.path)]
        : source.servers.map(
            (server) => async () => serverLink({ ...server, adapter: source.engine }),
          );
    this.pool = new Pool({
      connectors,
      timeoutMs: TIMEOUT_MS,
      size: source.engine === "sqlite" ? 1 : undefined,
      destroy: (link) => link.destroy(),
    });
  }

  /** By column name. For queries with variables, see `parseSqlTemplate`. */
  async rows(text: string, parameters: readonly string[]): Promise<Record<string, SqlText>[]> {
    const rows = await this.pool.use((link) => link.query(text, parameters, false));
    return Array.from(rows, (row) =>
      Object.fromEntries(Object.entries(row).map(([name, value]) => [name, asText(value)])),
    );
  }

  /** In the order of the columns. */
  async values(text: string, parameters: readonly string[]): Promise<SqlText[][]> {
    const rows = await this.pool.use((link) => link.query(text, parameters, true));
    return Array.from(rows, (row) => Object.values(row).map(asText));
  }

  async close(): Promise<void> {
    this.pool.close();
  }
}
