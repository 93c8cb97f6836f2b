// The store in PostgreSQL, which several nodes share. Nothing here is loaded for SQLite.

import { setTimeout as sleep } from "node:timers/promises";
import { parseStoreUrl, type StoreUrl } from "../../config/store-url.ts";
import { type Call, type Commit, type Engine, failedCommit, type Outcome } from "../engine.ts";
import { StoreError } from "../errors.ts";
import type { StoreEvents } from "../events.ts";
import { outcomeOf, perform } from "../operations.ts";
import * as reads from "../reads.ts";
import { StoreThread } from "../thread.ts";
import { ChunkStorage } from "./chunks.ts";
import type { PostgresDriver } from "./driver.ts";
import { type Mark, wasCommitted } from "./marks.ts";
import { NewsListener } from "./notify.ts";
import { DriverPool } from "./pool.ts";
import { Primary } from "./primary.ts";
import { beginAlone, ensureSchema, hasSchema } from "./schema.ts";
import type { WorkerRequest } from "./worker.ts";
import type { Attempt } from "./writer.ts";

// In the executable, an entry point keeps its path below src/.
const WORKER_PATH =
  typeof COMPILED === "undefined"
    ? new URL("./worker.ts", import.meta.url).href
    : "./store/postgres/worker.ts";

const READ_CONNECTIONS = 6;
/** Longer than a failover, and well within the ten minutes that a sender waits (RFC 5321 §4.5.3.2.6). */
const MAX_DOUBT_MS = 300_000;
const DOUBT_RETRY_MS = 250;

async function readInSnapshot(driver: PostgresDriver, call: Call): Promise<Outcome> {
  await driver.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
  try {
    return await perform(reads, driver, call);
  } finally {
    if (!driver.link.lost) await driver.run("ROLLBACK").catch(() => driver.link.close());
  }
}

class PostgresEngine implements Engine {
  readonly files = new ChunkStorage((work) => this.pool.use(work));
  private readonly pool: DriverPool;
  private readonly news: NewsListener;
  private readonly writer = new StoreThread<WorkerRequest>(WORKER_PATH);
  private closed = false;

  constructor(
    private readonly url: StoreUrl,
    events: StoreEvents,
  ) {
    const primary = new Primary(url);
    this.pool = new DriverPool(primary, READ_CONNECTIONS);
    this.news = new NewsListener(primary, events, () => this.pool.dropIdle());
  }

  async open(beforeCreating: () => void): Promise<void> {
    const { url, news } = this;
    await this.pool.use(async (driver) => {
      if (await hasSchema(driver, url)) return;
      beforeCreating();
      await driver.run(beginAlone(url));
      await ensureSchema(driver, url);
      await driver.run("COMMIT");
    });
    await this.writer.request({ kind: "open", url, sender: news.sender });
    await news.start();
  }

  read(call: Call): Promise<Outcome> {
    return this.pool.use((driver) => readInSnapshot(driver, call)).catch(outcomeOf);
  }

  async commit(calls: Call[], now: number): Promise<Commit> {
    const { commit, doubt } = await this.writer.request<Attempt>({ kind: "commit", calls, now });
    if (!doubt) return commit;
    const verdict = this.resolveDoubt(doubt).then(
      () => commit,
      (error: unknown) => failedCommit(calls, error),
    );
    return { outcomes: [], topics: [], wrote: false, problem: "a commit is in doubt", verdict };
  }

  /** That is autovacuum's job. */
  async shrink(): Promise<boolean> {
    return false;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.news.close();
    this.pool.close();
    await this.writer.close();
  }

  /** Returns if the commit happened. To say 4xx without knowing would have the mail sent twice. */
  private async resolveDoubt(mark: Mark): Promise<void> {
    const deadline = performance.now() + MAX_DOUBT_MS;
    while (!this.closed && performance.now() < deadline) {
      const asking = this.pool.use((driver) => wasCommitted(driver, this.url, mark));
      const happened = await asking.catch(() => undefined);
      if (happened) return;
      if (happened === false) throw new StoreError("unavailable", "PostgreSQL lost the commit");
      await sleep(DOUBT_RETRY_MS);
    }
    throw new StoreError(
      "unavailable",
      "PostgreSQL went away during a commit, which may have held",
    );
  }
}

/** `beforeCreating` may throw, to keep a new store from being made. */
export async function openPostgres(
  url: string,
  events: StoreEvents,
  beforeCreating: () => void,
): Promise<Engine> {
  const engine = new PostgresEngine(parseStoreUrl(url), events);
  try {
    await engine.open(beforeCreating);
    return engine;
  } catch (error) {
    await engine.close();
    throw error;
  }
}
