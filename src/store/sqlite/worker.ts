// The entry point of a thread that owns one SQLite connection, and so may wait for the disk.

import { errorCode } from "../../base/errors.ts";
import { answerRequests } from "../../base/worker.ts";
import {
  type Call,
  type Commit,
  failedCommit,
  type Outcome,
  outcomeOf,
  perform,
} from "../engine.ts";
import { requireCurrentFormat } from "../format.ts";
import * as reads from "../reads.ts";
import * as writes from "../writes.ts";
import type { SqliteDriver } from "./driver.ts";
import { openForReading, openForWriting } from "./open.ts";

function isDiskFault(error: unknown): boolean {
  return /^SQLITE_(FULL|IOERR|READONLY|CORRUPT|NOMEM|CANTOPEN)/.test(errorCode(error) ?? "");
}

async function totalChanges(driver: SqliteDriver): Promise<number | undefined> {
  return (await driver.get<{ changes: number }>("SELECT total_changes() AS changes"))?.changes;
}

export async function read(driver: SqliteDriver, call: Call): Promise<Outcome> {
  try {
    await driver.run("BEGIN");
    return await perform(reads, driver, call);
  } catch (error) {
    return outcomeOf(error);
  } finally {
    if (driver.database.inTransaction) await driver.run("ROLLBACK");
  }
}

async function writeOne(driver: SqliteDriver, call: Call): Promise<Outcome> {
  const topicsBefore = driver.topics.length;
  await driver.run("SAVEPOINT operation");
  try {
    return await perform(writes, driver, call);
  } catch (error) {
    // After a disk fault SQLite may have undone the earlier operations too, so all must fail.
    if (isDiskFault(error) || !driver.database.inTransaction) throw error;
    await driver.run("ROLLBACK TO operation");
    driver.topics.length = topicsBefore;
    return outcomeOf(error);
  } finally {
    if (driver.database.inTransaction) await driver.run("RELEASE operation");
  }
}

export async function commit(driver: SqliteDriver, calls: Call[], now: number): Promise<Commit> {
  driver.now = now;
  driver.topics = [];
  try {
    await driver.run("BEGIN IMMEDIATE");
    await requireCurrentFormat(driver);
    const changesBefore = await totalChanges(driver);
    const outcomes: Outcome[] = [];
    for (const call of calls) outcomes.push(await writeOne(driver, call));
    const wrote = (await totalChanges(driver)) !== changesBefore;
    // The sync. No caller has an answer yet, so a crash before this returns breaks no promise.
    await driver.run("COMMIT");
    return { outcomes, topics: [...new Set(driver.topics)], wrote };
  } catch (error) {
    if (driver.database.inTransaction) await driver.run("ROLLBACK");
    return failedCommit(calls, error);
  }
}

/** Of 4 KB each. A step holds up other writes, so it is small. */
const PAGES_PER_STEP = 512;
/** So few are soon used again, and not worth a write to the flash. */
const PAGES_LEFT_FREE = 32;

async function countFreePages(driver: SqliteDriver): Promise<number> {
  const row = await driver.get<{ freelist_count: number }>("PRAGMA freelist_count");
  return row?.freelist_count ?? 0;
}

/** Gives some of the database's free pages back to the disk. False if there were none to give. */
export async function shrink(driver: SqliteDriver): Promise<boolean> {
  const before = await countFreePages(driver);
  if (before <= PAGES_LEFT_FREE) return false;
  // It frees a page for each row that is asked of it.
  await driver.all(`PRAGMA incremental_vacuum(${PAGES_PER_STEP})`);
  // The file is cut only when the log is folded into it.
  await driver.all("PRAGMA wal_checkpoint(PASSIVE)");
  return (await countFreePages(driver)) < before;
}

export type WorkerRequest =
  | { readonly kind: "open"; readonly path: string; readonly writable: boolean }
  | { readonly kind: "read"; readonly call: Call }
  | { readonly kind: "commit"; readonly calls: Call[]; readonly now: number }
  | { readonly kind: "data-version" }
  | { readonly kind: "shrink" }
  | { readonly kind: "close" };

let driver: SqliteDriver;

async function serve(request: WorkerRequest): Promise<unknown> {
  switch (request.kind) {
    case "open":
      driver = request.writable ? await openForWriting(request.path) : openForReading(request.path);
      return undefined;
    case "read":
      return read(driver, request.call);
    case "commit":
      return commit(driver, request.calls, request.now);
    case "data-version":
      return (await driver.get<{ data_version: number }>("PRAGMA data_version"))?.data_version;
    case "shrink":
      return shrink(driver);
    case "close":
      return driver?.close();
  }
}

answerRequests(serve);
