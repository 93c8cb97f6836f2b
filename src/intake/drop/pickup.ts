// Watches the drop folder, and takes what appears in it.
//
// Invariant: a file is removed only after the commits that took its mail, and their receipts are
// forgotten only after that removal is synced. So a crash at any point repeats and loses nothing.
import { type FSWatcher, watch } from "node:fs";
import { lstat, opendir, rmdir, unlink } from "node:fs/promises";
import { join } from "node:path";
import { errorCode, errorText } from "../../base/errors.ts";
import { syncFolder } from "../../store/private-files.ts";
import type { IntakeDependencies } from "../arrival.ts";
import {
  DROPPED_NAME,
  dropFolderFor,
  NotMail,
  openDropped,
  prepareDropFolder,
  publishSizeLimit,
  SIZE_LIMIT_FILE,
} from "./folder.ts";
import { submitDropped } from "./submit.ts";

/** For retries, and for file systems that tell of no changes. */
const LOOK_EVERY_MS = 30_000;
const ABANDONED_AFTER_MS = 86_400_000;
const MAX_REMEMBERED = 10_000;
const REMOVALS_PER_SYNC = 100;

/** Of a file that was left in place. Times are by the clock that never jumps. */
interface Note {
  readonly until: number;
  readonly changedAt?: number;
}

export class Pickup {
  private readonly folder: string;
  private notes = new Map<string, Note>();
  private watcher?: FSWatcher;
  private timer?: Timer;
  private looking?: Promise<void>;
  private lookAgain = false;
  private stopped = false;
  private problem?: string;

  constructor(private readonly dependencies: IntakeDependencies) {
    this.folder = dropFolderFor(dependencies.config().file);
  }

  /** Never throws: the server works without a drop folder. */
  async start(): Promise<void> {
    this.timer = setInterval(() => this.wake(), LOOK_EVERY_MS);
    if (this.dependencies.config().queue.pickup) await this.prepare().catch(() => {});
    this.wake();
  }

  /** After a reload, what was refused for now may be welcome. */
  retryNow(): void {
    this.notes = new Map([...this.notes].filter(([name]) => !DROPPED_NAME.test(name)));
    this.wake();
  }

  async stop(): Promise<void> {
    this.stopped = true;
    clearInterval(this.timer);
    await this.looking;
    this.watcher?.close();
  }

  private wake(): void {
    if (this.stopped) return;
    this.lookAgain = true;
    this.looking ??= this.lookUntilQuiet();
  }

  private async lookUntilQuiet(): Promise<void> {
    do {
      this.lookAgain = false;
      await this.look().catch((error: unknown) => {
        const problem = errorText(error);
        if (problem !== this.problem) {
          const fields = { folder: this.folder, error: problem };
          this.dependencies.log.warn(fields, "cannot use the drop folder, which sendmail needs");
        }
        this.problem = problem;
        this.lookAgain = false;
        this.watcher?.close();
        this.watcher = undefined;
      });
    } while (this.lookAgain && !this.stopped);
    this.looking = undefined;
  }

  private async prepare(): Promise<void> {
    await prepareDropFolder(this.folder);
    const limit = this.dependencies.config().smtp.max_message_size;
    // A user can put a folder in its way, and that must not stop the mail of others.
    await publishSizeLimit(this.folder, limit).catch(() => {});
    try {
      this.watcher ??= watch(this.folder, (_, name) => {
        if (!name?.endsWith(".draft")) this.wake();
      }).on("error", () => {});
    } catch {
      // The system is out of watches, so the timer has to do.
    }
  }

  private async look(): Promise<void> {
    if (!this.dependencies.config().queue.pickup) return;
    await this.prepare();
    const notes = new Map<string, Note>();
    const taken: string[] = [];
    for await (const { name } of await opendir(this.folder)) {
      if (this.stopped) break;
      if (name === SIZE_LIMIT_FILE) continue;
      const outcome = await this.visit(name, this.notes.get(name));
      if (outcome === "taken") taken.push(name);
      else if (outcome && notes.size < MAX_REMEMBERED) notes.set(name, outcome);
      if (taken.length >= REMOVALS_PER_SYNC) await this.forget(taken.splice(0));
    }
    await this.forget(taken);
    this.notes = notes;
    this.problem = undefined;
  }

  private async forget(names: readonly string[]): Promise<void> {
    if (names.length === 0) return;
    await syncFolder(this.folder);
    await this.dependencies.store.write("forgetReceipts", names);
  }

  /** Never throws: one file does not keep the others waiting. */
  private async visit(name: string, note?: Note): Promise<Note | "taken" | undefined> {
    const { config, log } = this.dependencies;
    if (note && performance.now() < note.until) return note;
    try {
      if (!DROPPED_NAME.test(name)) return await this.removeIfAbandoned(name, note);
      if (await this.take(name)) return "taken";
    } catch (error) {
      if (errorCode(error) === "ENOENT") return undefined;
      if (!note) log.warn({ file: name, error: errorText(error) }, "cannot pick up a dropped file");
    }
    return { until: performance.now() + config().queue.min_retry_delay };
  }

  private async take(name: string): Promise<boolean> {
    const { log } = this.dependencies;
    try {
      await using dropped = await openDropped(this.folder, name);
      const ownLog = log.child({ listener: "sendmail", uid: dropped.uid });
      if (!(await submitDropped(this.dependencies, dropped, ownLog))) return false;
    } catch (error) {
      if (!(error instanceof NotMail)) throw error;
      const { uid } = await lstat(join(this.folder, name));
      await this.remove(name);
      log.warn({ file: name, uid, error: error.message }, "removed from the drop folder");
      return true;
    }
    await this.remove(name);
    return true;
  }

  private async removeIfAbandoned(name: string, note?: Note): Promise<Note | undefined> {
    const { mtimeMs: changedAt } = await lstat(join(this.folder, name));
    const renewed = { until: performance.now() + ABANDONED_AFTER_MS, changedAt };
    if (note?.changedAt !== changedAt) return renewed;
    await this.remove(name);
    return undefined;
  }

  /** Follows no link and enters no folder. */
  private remove(name: string): Promise<void> {
    const path = join(this.folder, name);
    return unlink(path).catch((error: unknown) =>
      errorCode(error) === "EISDIR" ? rmdir(path) : Promise.reject(error),
    );
  }
}
