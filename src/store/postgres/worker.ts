// The entry point of the thread that commits. A commit holds its locks for many round trips, and on
// the event loop each of those would wait for its turn.

import type { Pool } from "../../base/pool.ts";
import { answerRequests } from "../../base/worker.ts";
import type { StoreUrl } from "../../config/store-url.ts";
import {
  type Call,
  type Commit,
  failedCommit,
  type Outcome,
  outcomeOf,
  perform,
} from "../engine.ts";
import { requireCurrentFormat } from "../format.ts";
import { type Lock, SCOPES, type Scope, WHOLE_STORE } from "../scopes.ts";
import * as writes from "../writes.ts";
import { createDriverPool, type PostgresDriver } from "./driver.ts";
import { DeadlockError, Primary } from "./link.ts";
import { beginAlone, beginShared, takeLocks } from "./locks.ts";
import { forgetOldMarks, leaveMark, lockWriter, type Mark } from "./marks.ts";
import { notifyStatement } from "./notify.ts";

export interface Attempt {
  readonly commit: Commit;
  /** Set if COMMIT got no answer. Then `commit` holds only if this mark is found. */
  readonly doubt?: Mark;
}

/** PostgreSQL has room for about 64 for each connection that it allows, shared by all of them. */
const MAX_LOCKS = 300;

function declaredScope({ operation, input }: Call): Scope {
  try {
    return SCOPES[operation as keyof typeof SCOPES](input as never);
  } catch {
    // The operation itself will fail on such input, and that spoils no other.
    return WHOLE_STORE;
  }
}

function scopeOf(calls: readonly Call[]): Scope {
  const locks = new Map<string, Lock>();
  for (const call of calls) {
    const scope = declaredScope(call);
    if (scope === WHOLE_STORE) return scope;
    for (const lock of scope) locks.set(JSON.stringify(lock), lock);
  }
  return locks.size > MAX_LOCKS ? WHOLE_STORE : [...locks.values()];
}

class Writer {
  private readonly pool: Pool<PostgresDriver>;
  private mark: Mark = { writer: crypto.randomUUID(), number: 0 };

  constructor(
    private readonly url: StoreUrl,
    /** Tells this node's own announcements from those of others. */
    private readonly sender: string,
  ) {
    this.pool = createDriverPool(new Primary(url), 1);
  }

  /** Never throws. Await each call before the next. */
  commit(calls: Call[], now: number): Promise<Attempt> {
    return this.pool
      .useOnce((driver) =>
        this.attemptTwice(driver, calls, now).catch((error: unknown) => {
          driver.link.close();
          throw error;
        }),
      )
      .catch((error: unknown) => ({ commit: failedCommit(calls, error) }));
  }

  close(): void {
    this.pool.close();
  }

  /** Commits can still meet at a row outside their scopes, as expiry does. Alone, this one cannot. */
  private async attemptTwice(driver: PostgresDriver, calls: Call[], now: number): Promise<Attempt> {
    driver.now = now;
    try {
      return await this.attempt(driver, calls, scopeOf(calls));
    } catch (error) {
      if (!(error instanceof DeadlockError)) throw error;
      await driver.run("ROLLBACK");
      return this.attempt(driver, calls, WHOLE_STORE);
    }
  }

  private async attempt(driver: PostgresDriver, calls: Call[], scope: Scope): Promise<Attempt> {
    driver.topics = [];
    const outcomes: Outcome[] = [];
    const begin = scope === WHOLE_STORE ? beginAlone(this.url) : beginShared(this.url);
    await driver.run(`${begin}; ${lockWriter(this.mark)}`);
    await requireCurrentFormat(driver);
    if (scope !== WHOLE_STORE && scope.length > 0) await takeLocks(driver, this.url, scope);
    for (const call of calls) {
      await driver.run(`${outcomes.length > 0 ? "RELEASE operation; " : ""}SAVEPOINT operation`);
      outcomes.push(await this.writeOne(driver, call));
    }

    const mark = { ...this.mark, number: this.mark.number + 1 };
    this.mark = mark;
    const wrote = await leaveMark(driver, mark);
    if (wrote && mark.number === 1) await forgetOldMarks(driver);
    const topics = [...new Set(driver.topics)];
    const notify = topics.length > 0 ? `; ${notifyStatement(this.url, this.sender, topics)}` : "";
    const commit = { outcomes, topics, wrote };
    try {
      // Past the driver, which counts each new text as a prepared statement.
      await driver.link.arrays(`COMMIT${notify}`);
      return { commit };
    } catch (error) {
      if (!wrote) throw error;
      driver.link.close();
      // Under a new name, later commits leave this mark to be found.
      this.mark = { writer: crypto.randomUUID(), number: 0 };
      return { commit, doubt: mark };
    }
  }

  private async writeOne(driver: PostgresDriver, call: Call): Promise<Outcome> {
    const topicsBefore = driver.topics.length;
    try {
      return await perform(writes, driver, call);
    } catch (error) {
      if (driver.link.lost || error instanceof DeadlockError) throw error;
      await driver.run("ROLLBACK TO operation");
      driver.topics.length = topicsBefore;
      return outcomeOf(error);
    }
  }
}

export type WorkerRequest =
  | { readonly kind: "open"; readonly url: StoreUrl; readonly sender: string }
  | { readonly kind: "commit"; readonly calls: Call[]; readonly now: number }
  | { readonly kind: "close" };

let writer: Writer;

answerRequests(async (request: WorkerRequest) => {
  switch (request.kind) {
    case "open":
      writer = new Writer(request.url, request.sender);
      return undefined;
    case "commit":
      return writer.commit(request.calls, request.now);
    case "close":
      return writer?.close();
  }
});
