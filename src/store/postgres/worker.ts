// The entry point of the thread that commits. A commit holds every node's lock for many round trips,
// and on the event loop each of those would wait for its turn.
import type { StoreUrl } from "../../config/store-url.ts";
import type { Call } from "../engine.ts";
import { serveInOrder } from "../thread.ts";
import { Writer } from "./writer.ts";

export type WorkerRequest =
  | { readonly kind: "open"; readonly url: StoreUrl; readonly sender: string }
  | { readonly kind: "commit"; readonly calls: Call[]; readonly now: number }
  | { readonly kind: "close" };

let writer: Writer;

serveInOrder(async (request: WorkerRequest) => {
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
