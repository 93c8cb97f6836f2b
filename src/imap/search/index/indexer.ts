// Decides when to index. A search reads whatever has no signature yet, so there is never a hurry.
import { setTimeout } from "node:timers/promises";
import { TimeSlice } from "../../../base/time-slice.ts";
import type { Config } from "../../../config/schema.ts";
import { errorText, type Logger } from "../../../log/logger.ts";
import type { Store } from "../../../store/store.ts";
import { indexBatch } from "./build.ts";

const LOOK_MS = 1000;
const RETRY_MS = 60_000;
/** Fewer emails than this wait for others to share their commit… */
const MIN_BATCH_COUNT = 32;
/** …but no longer than this, which is also how long a burst of mail can hold indexing off. */
const MAX_WAIT_MS = 300_000;
/** How long it may keep the event loop to itself. */
const SLICE_MS = 2;

export interface IndexerDependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly log: Logger;
  readonly now: () => number;
}

class Indexer {
  private newestEmailId = 0;
  /** Emails up to here have been indexed, or were in no mailbox. */
  private passedEmailId = 0;
  private waitingSince?: number;
  private isCatchingUp = false;
  private readonly slice = new TimeSlice(SLICE_MS);

  constructor(
    private readonly dependencies: IndexerDependencies,
    private readonly stopping: AbortSignal,
  ) {}

  async run(): Promise<void> {
    const { stopping: signal, dependencies } = this;
    let waitMs = LOOK_MS;
    while (!signal.aborted) {
      try {
        if (waitMs > 0) await setTimeout(waitMs, undefined, { signal });
        waitMs = (await this.step()) ? 0 : LOOK_MS;
      } catch (error) {
        if (!signal.aborted) dependencies.log.warn({ error: errorText(error) }, "indexing failed");
        waitMs = RETRY_MS;
      }
    }
  }

  /** Returns whether to go on at once. */
  private async step(): Promise<boolean> {
    const { config, store, log, now } = this.dependencies;
    const { newestEmailId, indexedEmailId } = await store.read("readIndexProgress", undefined);
    const isBusy = newestEmailId > this.newestEmailId;
    this.newestEmailId = newestEmailId;
    const after = Math.max(indexedEmailId, this.passedEmailId);
    if (newestEmailId <= after) {
      this.waitingSince = undefined;
      return false;
    }

    this.waitingSince ??= now();
    // The clock may be set back.
    const isOverdue = Math.abs(now() - this.waitingSince) >= MAX_WAIT_MS;
    const isWorthIt = this.isCatchingUp || newestEmailId - after >= MIN_BATCH_COUNT;
    if (!isOverdue && (isBusy || !isWorthIt)) return false;
    if ((await store.freeSpace()) < config().store.min_free_space) return false;
    const { lastEmailId } = await indexBatch(store, after, () => this.pace());
    this.passedEmailId = lastEmailId ?? newestEmailId;
    this.isCatchingUp = this.passedEmailId < newestEmailId;
    if (this.isCatchingUp) return !isBusy;
    log.debug("the search index is up to date");
    this.waitingSince = undefined;
    return false;
  }

  private async pace(): Promise<void> {
    this.stopping.throwIfAborted();
    if (this.slice.isOver) await this.slice.pass();
  }
}

/** Returns the function that stops it. */
export function startIndexer(dependencies: IndexerDependencies): () => Promise<void> {
  const stop = new AbortController();
  const running = new Indexer(dependencies, stop.signal).run();
  return () => {
    stop.abort();
    return running;
  };
}
