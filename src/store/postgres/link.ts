// One connection to PostgreSQL. Once it is lost it stays lost: a transaction must never go on in a
// new session.
import { readFile } from "node:fs/promises";
import { errorText } from "../../base/errors.ts";
import type { DatabaseHost, StoreUrl } from "../../config/store-url.ts";
import { formatHostAndPort } from "../../message/ip.ts";
import { StoreError } from "../errors.ts";
import type { SqlValue } from "../sql.ts";

const CONNECT_TIMEOUT_SECONDS = 5;
/** Longer than a wait for a lock. After it, the server counts as gone. */
const ANSWER_TIMEOUT_MS = 30_000;

const SESSION_SETTINGS = {
  application_name: "pillarbox",
  client_min_messages: "error",
  // A node that freezes, or is cut off, in a commit holds up those who need its locks this long.
  idle_in_transaction_session_timeout: "10s",
  lock_timeout: "15s",
  // Plans are kept, so one made while a table was empty must still suit it when it is large.
  enable_seqscan: "off",
  jit: "off",
};

const DISK_FULL = "53100";
const DEADLOCK = "40P01";
/** The SQLSTATEs that blame the session or the server, and not the statement. */
const ENDS_SESSION = /^(?:08|25006|25P03|53|55P03|57|58|XX)/;

export type Rows<Row> = Row[] & { readonly count: number };

/** PostgreSQL ended this statement so that another transaction could go on. */
export class DeadlockError extends StoreError {}

async function optionsFor(url: StoreUrl, { host, port }: DatabaseHost): Promise<Bun.SQL.Options> {
  const ca = url.sslRootCert && (await readFile(url.sslRootCert, "utf8"));
  const place = host.startsWith("/")
    ? { path: `${host}/.s.PGSQL.${port}`, url: "postgres://localhost?sslmode=disable" }
    : { url: `postgres://${formatHostAndPort({ host, port })}?sslmode=${url.sslMode}` };
  return {
    adapter: "postgres",
    ...place,
    ...(ca ? { tls: { ca } } : {}),
    username: url.user,
    password: url.password,
    database: url.database,
    connection: { ...SESSION_SETTINGS, search_path: url.schema },
    connectionTimeout: CONNECT_TIMEOUT_SECONDS,
    bigint: true,
    max: 1,
  };
}

export class Link {
  /** Why it can no longer be used. */
  lost?: string;
  answerTimeoutMs = ANSWER_TIMEOUT_MS;
  private session?: Bun.ReservedSQL;
  private readonly client: Bun.SQL;

  private constructor(options: Bun.SQL.Options) {
    const onclose = (error: Error | null): void => this.close(error?.message);
    this.client = new Bun.SQL({ ...options, onclose });
  }

  static async open(url: StoreUrl, host: DatabaseHost): Promise<Link> {
    const link = new Link(await optionsFor(url, host));
    link.session = await link.answer(link.client.reserve());
    return link;
  }

  /** Without parameters, `text` may be several statements. */
  objects<Row>(text: string, parameters: SqlValue[] = []): Promise<Rows<Row>> {
    return this.answer(this.query(text, parameters));
  }

  arrays(text: string, parameters: SqlValue[] = []): Promise<Rows<unknown[]>> {
    return this.answer(this.query(text, parameters).values());
  }

  /** On a second connection to the same host. `onListening` is called again after each gap. */
  async listen(
    channel: string,
    onPayload: (payload: string) => void,
    onListening: () => void,
  ): Promise<void> {
    await this.answer(this.client.listen(channel, onPayload, onListening));
  }

  /** The server undoes a transaction that is open. */
  close(reason = "the connection is closed"): void {
    if (this.lost) return;
    this.lost = reason;
    this.client.close({ timeout: 0 }).catch(() => {});
  }

  private query(text: string, parameters: SqlValue[]): Bun.SQL.Query<never> {
    if (this.lost || !this.session) throw new StoreError("unavailable", `${this.lost}`);
    return this.session.unsafe(text, parameters);
  }

  private async answer<Value>(pending: Promise<Value>): Promise<Value> {
    const timer = setTimeout(() => this.close("PostgreSQL does not answer"), this.answerTimeoutMs);
    try {
      return await pending;
    } catch (error) {
      const state = error instanceof Bun.SQL.PostgresError ? error.errno : undefined;
      if (!state || !this.session || ENDS_SESSION.test(state)) this.close(errorText(error));
      if (state === DEADLOCK) throw new DeadlockError("unavailable", errorText(error));
      const kind = state === DISK_FULL ? "full" : "unavailable";
      throw new StoreError(kind, this.lost ?? errorText(error));
    } finally {
      clearTimeout(timer);
    }
  }
}

/** For so long a failure answers everyone, so that callers do not line up to wait for time-outs. */
const FAILURE_KEPT_MS = 200;

async function findObjection(link: Link): Promise<string | undefined> {
  const [[readOnly, synchronousCommit, encoding] = []] = await link.arrays(
    `SELECT current_setting('transaction_read_only'), current_setting('synchronous_commit'),
       current_setting('server_encoding')`,
  );
  if (readOnly === "on") return "it is a standby, or read-only";
  if (synchronousCommit === "off") return "with synchronous_commit = off, a crash would lose mail";
  return encoding === "UTF8" ? undefined : `the database must be in UTF8, not in ${encoding}`;
}

/** Finds the one host of the URL that takes writes. */
export class Primary {
  /** The one that was primary last comes first. */
  private hosts: readonly DatabaseHost[];
  private failure?: { readonly at: number; readonly error: StoreError };

  constructor(readonly url: StoreUrl) {
    this.hosts = url.hosts;
  }

  async connect(): Promise<Link> {
    const { failure } = this;
    if (failure && performance.now() - failure.at < FAILURE_KEPT_MS) throw failure.error;
    const problems: string[] = [];
    for (const host of this.hosts) {
      try {
        return await this.connectTo(host);
      } catch (error) {
        problems.push(`${formatHostAndPort(host)}: ${errorText(error)}`);
      }
    }
    const error = new StoreError("unavailable", `cannot use PostgreSQL at ${problems.join("; ")}`);
    this.failure = { at: performance.now(), error };
    throw error;
  }

  private async connectTo(host: DatabaseHost): Promise<Link> {
    const link = await Link.open(this.url, host);
    const objection = await findObjection(link).catch(errorText);
    if (objection) {
      link.close();
      throw new Error(objection);
    }
    this.hosts = [host, ...this.hosts.filter((other) => other !== host)];
    return link;
  }
}
