// The entry point of a thread that owns one SQLite connection. Requests are served in order.

import { errorText } from "../../log/logger.ts";
import type { SqliteDriver } from "./driver.ts";
import { openForReading, openForWriting } from "./open.ts";
import { shrink } from "./shrink.ts";
import type { WorkerReply, WorkerRequest } from "./thread.ts";
import { commit, read } from "./transactions.ts";

declare const self: Worker;

let driver: SqliteDriver;
let lastRequest = Promise.resolve();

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

async function answer(request: WorkerRequest): Promise<void> {
  try {
    self.postMessage({ value: await serve(request) } satisfies WorkerReply);
  } catch (error) {
    self.postMessage({ error: errorText(error) } satisfies WorkerReply);
  }
}

self.onmessage = ({ data }: MessageEvent<WorkerRequest>): void => {
  lastRequest = lastRequest.then(() => answer(data));
};
