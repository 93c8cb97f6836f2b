// The entry point of the thread that commits. A commit holds every node's lock for many round trips,
// and on the event loop each of those would wait for its turn.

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
import { refuseNewerStore } from "../format.ts";
import * as writes from "../writes.ts";
import { createDriverPool, type PostgresDriver } from "./driver.ts";
import { Primary } from "./link.ts";
import { forgetOldMarks, leaveMark, type Mark } from "./marks.ts";
import { announce } from "./notify.ts";
import { beginAlone } from "./schema.ts";

export interface Attempt {
  readonly commit: Commit;
  /** Set if COMMIT got no answer. Then `commit` holds only if this mark is found. */
  readonly doubt?: Mark;
}

export class Writer {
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
        this.attempt(driver, calls, now).catch((error: unknown) => {
          driver.link.close();
          throw error;
        }),
      )
      .catch((error: unknown) => ({ commit: failedCommit(calls, error) }));
  }

  close(): void {
    this.pool.close();
  }

  private async attempt(driver: PostgresDriver, calls: Call[], now: number): Promise<Attempt> {
    driver.now = now;
    driver.topics = [];
    const outcomes: Outcome[] = [];
    await driver.run(`${beginAlone(this.url)}; SAVEPOINT operation`);
    await refuseNewerStore(driver);
    for (const call of calls) {
      if (outcomes.length > 0) await driver.run("RELEASE operation; SAVEPOINT operation");
      outcomes.push(await this.writeOne(driver, call));
    }

    const mark = { ...this.mark, number: this.mark.number + 1 };
    this.mark = mark;
    const wrote = await leaveMark(driver, mark);
    if (wrote && mark.number === 1) await forgetOldMarks(driver);
    const topics = [...new Set(driver.topics)];
    if (topics.length > 0) await announce(driver, this.url, this.sender, topics);
    const commit = { outcomes, topics, wrote };
    try {
      await driver.run("COMMIT");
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
      if (driver.link.lost) throw error;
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
