// The entry point of a thread that owns one SQLite connection. Requests are served in order.

import type { Call } from "../engine.ts";
import { serveInOrder } from "../thread.ts";
import type { SqliteDriver } from "./driver.ts";
import { openForReading, openForWriting } from "./open.ts";
import { shrink } from "./shrink.ts";
import { commit, read } from "./transactions.ts";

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

serveInOrder(serve);
