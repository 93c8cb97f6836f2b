// Both ends of a Worker that serves an engine.
import { errorText } from "../log/logger.ts";
import { StoreError } from "./errors.ts";

type WorkerReply = { readonly value: unknown } | { readonly error: string };

declare const self: Worker;

/** The Worker's end. */
export function serveInOrder<Request>(serve: (request: Request) => Promise<unknown>): void {
  const answer = async (request: Request): Promise<void> => {
    try {
      self.postMessage({ value: await serve(request) } satisfies WorkerReply);
    } catch (error) {
      self.postMessage({ error: errorText(error) } satisfies WorkerReply);
    }
  };
  let lastRequest = Promise.resolve();
  self.onmessage = ({ data }: MessageEvent<Request>): void => {
    lastRequest = lastRequest.then(() => answer(data));
  };
}

/** The main thread's end. Replies come in the order of the requests. */
export class StoreThread<Request> {
  private readonly worker: Worker;
  private readonly waiting: ((reply: WorkerReply) => void)[] = [];
  private ended?: string;

  constructor(path: string) {
    this.worker = new Worker(path, { smol: true });
    this.worker.onmessage = ({ data }: MessageEvent<WorkerReply>): void => {
      this.waiting.shift()?.(data);
    };
    this.worker.onerror = ({ message }): void => this.end(`the store's thread failed: ${message}`);
    this.worker.addEventListener("close", () => this.end("the store is closed"));
  }

  request<Value>(request: Request | { kind: "close" }): Promise<Value> {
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
