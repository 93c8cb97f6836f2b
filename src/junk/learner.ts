// Works off the lessons in the store, in the background.
import { setImmediate, setTimeout } from "node:timers/promises";
import type { Config } from "../config/schema.ts";
import { errorText, type Logger } from "../log/logger.ts";
import type { Store } from "../store/store.ts";
import { readStoredTokens } from "./bayes.ts";

/** For each account. */
const MAX_KEPT_TOKENS = 200_000;
const RETRY_MS = 60_000;

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly log: Logger;
}

/** Learns the next few lessons after this email in one commit. Gives the last one's email. */
async function learnBatch(
  { store, log }: Dependencies,
  after: number,
): Promise<number | undefined> {
  const due = await store.read("listDueLessons", after);
  const lessons = [];
  for (const { emailId, accountId, wanted, learned, ...body } of due) {
    try {
      const tokens = await readStoredTokens(store.bodies, body);
      lessons.push({ emailId, accountId, wanted, learned, tokens });
    } catch (error) {
      // It stays due, and must not hold up the others.
      log.warn({ error: errorText(error) }, "cannot learn from a message");
    }
    await setImmediate();
  }
  if (lessons.length > 0) {
    await store.write("learnLessons", { lessons, maxTokens: MAX_KEPT_TOKENS });
    log.debug({ messages: lessons.length }, "learned");
  }
  return due.at(-1)?.emailId;
}

/** Returns the function that stops it. */
export function startLearner(dependencies: Dependencies): () => Promise<void> {
  const { config, store, log } = dependencies;
  const stop = new AbortController();
  const { signal } = stop;
  let work = Promise.withResolvers<void>();

  async function learnAll(): Promise<void> {
    let after: number | undefined = 0;
    while (after !== undefined && config().junk.enabled && !signal.aborted) {
      if ((await store.freeSpace()) < config().store.min_free_space) return;
      after = await learnBatch(dependencies, after);
    }
  }

  async function run(): Promise<void> {
    while (!signal.aborted) {
      work = Promise.withResolvers();
      try {
        await learnAll();
        await work.promise;
      } catch (error) {
        log.warn({ error: errorText(error) }, "learning failed");
        await setTimeout(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
  }

  const unsubscribe = store.events.subscribe("junk-lessons", () => work.resolve());
  const running = run();
  return () => {
    unsubscribe();
    stop.abort();
    work.resolve();
    return running;
  };
}
