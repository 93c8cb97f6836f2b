// Commits for one node. One lock lets the commits of all nodes run one at a time, so an operation may
// read and then write, and ids, UIDs and modseqs become visible in order.

import type { StoreUrl } from "../../config/store-url.ts";
import { type Call, type Commit, failedCommit, type Outcome } from "../engine.ts";
import { refuseNewerStore } from "../format.ts";
import { outcomeOf, perform } from "../operations.ts";
import * as writes from "../writes.ts";
import type { PostgresDriver } from "./driver.ts";
import { forgetOldMarks, leaveMark, type Mark } from "./marks.ts";
import { announce } from "./notify.ts";
import { DriverPool } from "./pool.ts";
import { Primary } from "./primary.ts";
import { beginAlone } from "./schema.ts";

export interface Attempt {
  readonly commit: Commit;
  /** Set if COMMIT got no answer. Then `commit` holds only if this mark is found. */
  readonly doubt?: Mark;
}

export class Writer {
  private readonly pool: DriverPool;
  private mark: Mark = { writer: crypto.randomUUID(), number: 0 };

  constructor(
    private readonly url: StoreUrl,
    /** Tells this node's own announcements from those of others. */
    private readonly sender: string,
  ) {
    this.pool = new DriverPool(new Primary(url), 1);
  }

  /** Never throws. Await each call before the next. */
  commit(calls: Call[], now: number): Promise<Attempt> {
    return this.pool
      .use((driver) =>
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
