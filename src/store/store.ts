// The store as the rest of the server sees it.
//
// Invariants:
// - `write` resolves only after its change is synced, and its events are published before that.
// - Writes are applied in the order they were made. Those that arrive together share one sync.
// - Nothing here waits for the disk on the event loop.
import { access, constants, readdir, statfs } from "node:fs/promises";
import { join } from "node:path";
import { errorText } from "../log/logger.ts";
import { BodyFiles } from "./bodies/files.ts";
import type { Call, Commit, Engine, Outcome } from "./engine.ts";
import { StoreError, StoreRefusal, toStoreError } from "./errors.ts";
import { StoreEvents } from "./events.ts";
import { makePrivateFolder } from "./private-files.ts";
import type * as reads from "./reads.ts";
import { openSqlite } from "./sqlite/engine.ts";
import type * as writes from "./writes.ts";

type Reads = typeof reads;
type Writes = typeof writes;

interface PendingWrite {
  readonly call: Call;
  answer(outcome: Outcome): void;
}

export const DATABASE_FILE = "pillarbox.db";
export const BODIES_FOLDER = "bodies";
const MAX_WRITES_PER_COMMIT = 256;
const OTHER_PROCESS_POLL_MS = 500;
const FREE_SPACE_MAX_AGE_MS = 1000;

function unwrap(outcome: Outcome): unknown {
  if ("value" in outcome) return outcome.value;
  if ("refusal" in outcome) throw new StoreRefusal(outcome.refusal, outcome.message);
  throw new StoreError(outcome.failure, outcome.message);
}

export class Store {
  readonly events = new StoreEvents();
  readonly bodies: BodyFiles;

  private readonly pending: PendingWrite[] = [];
  private committing?: Promise<void>;
  /** Why the last commit failed, until one succeeds. */
  private writeProblem?: string;
  private freeSpaceReading?: { takenAt: number; bytes: Promise<number> };
  private readonly poll: Timer;

  private constructor(
    private readonly engine: Engine,
    private readonly dataDir: string,
    private readonly now: () => number,
  ) {
    this.bodies = new BodyFiles(join(dataDir, BODIES_FOLDER));
    this.poll = setInterval(() => this.noticeOtherProcesses(), OTHER_PROCESS_POLL_MS).unref();
  }

  static async open(dataDir: string, now: () => number): Promise<Store> {
    await makePrivateFolder(dataDir);
    const names = await readdir(dataDir);
    if (names.includes(BODIES_FOLDER) && !names.includes(DATABASE_FILE)) {
      // Beside a new, empty database the sweep would take every one of them for a leftover.
      const problem = `${dataDir} holds mail in ${BODIES_FOLDER}/, but ${DATABASE_FILE} is missing`;
      throw new StoreError("unavailable", `${problem}: put it back, or move the folder away`);
    }
    return new Store(await openSqlite(join(dataDir, DATABASE_FILE)), dataDir, now);
  }

  /** Runs an operation of reads.ts. */
  async read<Name extends keyof Reads>(
    operation: Name,
    input: Parameters<Reads[Name]>[1],
  ): Promise<Awaited<ReturnType<Reads[Name]>>> {
    return unwrap(await this.engine.read({ operation, input })) as Awaited<ReturnType<Reads[Name]>>;
  }

  /**
   * Runs an operation of writes.ts. A Buffer in `input` is copied with all of the memory behind it,
   * so pass no slice of a large one.
   */
  async write<Name extends keyof Writes>(
    operation: Name,
    input: Parameters<Writes[Name]>[1],
  ): Promise<Awaited<ReturnType<Writes[Name]>>> {
    const outcome = await new Promise<Outcome>((answer) => {
      this.pending.push({ call: { operation, input }, answer });
      this.committing ??= this.commitPending();
    });
    return unwrap(outcome) as Awaited<ReturnType<Writes[Name]>>;
  }

  /** Bytes free on the data folder's disk, as of the last second. */
  freeSpace(): Promise<number> {
    const now = performance.now();
    if (!this.freeSpaceReading || now - this.freeSpaceReading.takenAt > FREE_SPACE_MAX_AGE_MS) {
      const bytes = statfs(this.dataDir).then(
        ({ bavail, bsize }) => bavail * bsize,
        (error: unknown) => Promise.reject(toStoreError(error)),
      );
      this.freeSpaceReading = { takenAt: now, bytes };
    }
    return this.freeSpaceReading.bytes;
  }

  /** Why the store cannot write, or undefined if it can. Writes only to confirm a recovery. */
  async findWriteProblem(): Promise<string | undefined> {
    try {
      await access(join(this.dataDir, DATABASE_FILE), constants.W_OK);
      await this.write("proveWritable", { reallyWrite: this.writeProblem !== undefined });
      return this.writeProblem;
    } catch (error) {
      return errorText(error);
    }
  }

  /** One short step of giving free space back to the disk. False once there is none left. */
  shrink(): Promise<boolean> {
    return this.engine.shrink();
  }

  async close(): Promise<void> {
    clearInterval(this.poll);
    await this.committing;
    await this.engine.close();
  }

  private async commitPending(): Promise<void> {
    do {
      // Lets the rest of this turn of the event loop add its writes to the same sync.
      await new Promise((resolve) => setImmediate(resolve));
      const batch = this.pending.splice(0, MAX_WRITES_PER_COMMIT);
      const { outcomes, topics, wrote, problem } = await this.commit(batch.map(({ call }) => call));
      if (wrote || problem) this.writeProblem = problem;
      for (const topic of topics) this.events.publish(topic);
      for (const [index, outcome] of outcomes.entries()) batch[index]?.answer(outcome);
    } while (this.pending.length > 0);
    this.committing = undefined;
  }

  private async commit(calls: Call[]): Promise<Commit> {
    try {
      return await this.engine.commit(calls, this.now());
    } catch (error) {
      const { kind, message } = toStoreError(error);
      const outcomes = calls.map(() => ({ failure: kind, message }));
      return { outcomes, topics: [], wrote: false, problem: message };
    }
  }

  private async noticeOtherProcesses(): Promise<void> {
    // A store that cannot answer is reported by its reads and writes.
    if (await this.engine.changedElsewhere().catch(() => false)) this.events.publishAll();
  }
}
