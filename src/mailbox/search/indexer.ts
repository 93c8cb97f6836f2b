// Builds the search index in the background, from the very strings that a search compares. A search
// reads whatever has no signature yet, so there is never a hurry.

import { setTimeout } from "node:timers/promises";
import { errorText } from "../../base/errors.ts";
import type { Config } from "../../config/schema.ts";
import type { Logger } from "../../log/logger.ts";
import { fieldValue } from "../../message/header.ts";
import { fold, formatAddresses } from "../../message/keys.ts";
import type { Signature } from "../../store/mail/search-index.ts";
import type { Store } from "../../store/store.ts";
import { Message } from "../message.ts";
import { type Pacer, SlicePacer } from "../pacing.ts";
import { RunSet } from "./signature.ts";
import { foldFields, foldValue, searchedParts } from "./text.ts";

/** A run can begin this far back in the piece before. */
const OVERLAP = 3;
/** A commit is made once it has this many signatures, or this many bytes of them. */
const MAX_BATCH_COUNT = 500;
const MAX_BATCH_BYTES = 256 * 1024;

async function makeSignature(message: Message, pacer: Pacer): Promise<Uint8Array | null> {
  const runs = new RunSet();
  const { structure } = message;
  const { subject = "", from, to, cc, bcc } = structure.envelope ?? {};
  runs.addText(foldValue(subject), "header");
  for (const entries of [from, to, cc, bcc]) {
    runs.addText(foldValue(formatAddresses(entries ?? [])), "header");
  }

  for (const { part, headerPlace, hasText } of searchedParts(structure)) {
    const fields = await message.readFields(part);
    for (const text of foldFields(fields)) runs.addText(text, headerPlace);
    // HEADER decodes a value without its name, which matters if that could start an encoded word.
    for (const field of fields) {
      if (field.name.includes("=?")) runs.addText(foldValue(fieldValue(field)), headerPlace);
    }
    let text = "";
    for await (const piece of hasText ? message.readText(part) : []) {
      text = text.slice(-OVERLAP) + fold(piece);
      runs.addText(text, "body");
      if (runs.isFull) return null;
      await pacer.pace();
    }
    await pacer.pace();
  }
  return runs.toSignature();
}

export interface IndexedBatch {
  /** Where the next batch goes on. Undefined if there was nothing left. */
  readonly lastEmailId?: number;
  readonly count: number;
  /** How many of them could not be read. Each search will try them itself. */
  readonly unreadable: number;
}

/** Indexes the next emails after this id, in one commit. `pacer` may throw to give up. */
export async function indexBatch(
  store: Store,
  after: number,
  pacer: Pacer = new SlicePacer(),
): Promise<IndexedBatch> {
  const signatures: Signature[] = [];
  let lastEmailId: number | undefined;
  let bytes = 0;
  let unreadable = 0;
  // The index never goes back, so it must not pass an email that another node is still committing.
  const { newestEmailId } = await store.read("readIndexProgress", undefined);
  await store.waitForCommits();
  while (signatures.length < MAX_BATCH_COUNT && bytes < MAX_BATCH_BYTES) {
    const rows = await store.read("readEmailsToIndex", lastEmailId ?? after);
    const messages = rows
      .map((row) => new Message(0, row, store.bodies))
      .filter(({ emailId }) => emailId <= newestEmailId);
    if (messages.length === 0) break;
    for (const message of messages) {
      const bits = await makeSignature(message, pacer).catch(() => undefined);
      await pacer.pace();
      if (bits === undefined) unreadable++;
      signatures.push({ emailId: message.emailId, bits: bits ?? null });
      bytes += bits?.length ?? 0;
      lastEmailId = message.emailId;
    }
  }
  if (signatures.length > 0) await store.write("saveSignatures", signatures);
  return { lastEmailId, count: signatures.length, unreadable };
}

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

export class Indexer {
  private newestEmailId = 0;
  /** Emails up to here have been indexed, or were in no mailbox. */
  private passedEmailId = 0;
  private waitingSince?: number;
  private isCatchingUp = false;
  private readonly pacer: Pacer;

  constructor(
    private readonly dependencies: IndexerDependencies,
    private readonly stopping: AbortSignal,
  ) {
    this.pacer = new SlicePacer(SLICE_MS, stopping);
  }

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

  /** One look at the store. Returns whether to go on at once. */
  async step(): Promise<boolean> {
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
    const { lastEmailId } = await indexBatch(store, after, this.pacer);
    this.passedEmailId = lastEmailId ?? newestEmailId;
    this.isCatchingUp = this.passedEmailId < newestEmailId;
    if (this.isCatchingUp) return !isBusy;
    log.debug("the search index is up to date");
    this.waitingSince = undefined;
    return false;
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
