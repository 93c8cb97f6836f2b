import type { Call } from "../engine.ts";
import { StoreError } from "../errors.ts";

export type WorkerRequest =
  | { readonly kind: "open"; readonly path: string; readonly writable: boolean }
  | { readonly kind: "read"; readonly call: Call }
  | { readonly kind: "commit"; readonly calls: Call[]; readonly now: number }
  | { readonly kind: "data-version" }
  | { readonly kind: "shrink" }
  | { readonly kind: "close" };

export type WorkerReply = { readonly value: unknown } | { readonly error: string };

// In the executable, an entry point keeps its path below src/.
const WORKER_PATH =
  typeof COMPILED === "undefined"
    ? new URL("./worker.ts", import.meta.url).href
    : "./store/sqlite/worker.ts";

/** The main thread's end of a Worker. Replies come in the order of the requests. */
export class SqliteThread {
  private readonly worker = new Worker(WORKER_PATH, { smol: true });
  private readonly waiting: ((reply: WorkerReply) => void)[] = [];
  private ended?: string;

  constructor() {
    this.worker.onmessage = ({ data }: MessageEvent<WorkerReply>): void => {
      this.waiting.shift()?.(data);
    };
    this.worker.onerror = ({ message }): void => this.end(`the store's thread failed: ${message}`);
    this.worker.addEventListener("close", () => this.end("the store is closed"));
  }

  request<Value>(request: WorkerRequest): Promise<Value> {
    return new Promise((resolve, reject) => {
      if (this.ended) throw new StoreError("unavailable", this.ended);
      this.worker.postMessage(request);
      this.waiting.push((reply) => {
        if ("error" in reply) reject(new StoreError("unavailable", reply.error));
        else resolve(reply.value as Value);
      });
    });
  }

  async close(): Promise<void> {
    try {
      if (!this.ended) await this.request({ kind: "close" });
    } finally {
      this.end("the store is closed");
    }
  }

  private end(reason: string): void {
    this.ended ??= reason;
    for (const answer of this.waiting.splice(0)) answer({ error: reason });
    this.worker.terminate();
  }
}
