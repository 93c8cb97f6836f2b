// Both ends of a Worker that answers requests one at a time, in order.
import { errorText } from "./errors.ts";

type Reply = { readonly result: unknown } | { readonly error: string };

export interface WorkerOptions {
  /**
   * For a Worker with state. It starts at once, keeps the process alive until `terminate`, and is
   * never replaced. Any other starts on first use, ends when idle, and starts anew after a failure.
   */
  readonly isResident?: boolean;
  /** Makes the error that `ask` throws. Only the text of an error crosses between threads. */
  readonly toError?: (message: string) => Error;
}

declare const self: Worker;

const IDLE_MS = 30_000;

/** The Worker's end. */
export function answerRequests<Request>(answer: (request: Request) => unknown): void {
  const reply = async (request: Request): Promise<void> => {
    try {
      self.postMessage({ result: await answer(request) } satisfies Reply);
    } catch (error) {
      self.postMessage({ error: errorText(error) } satisfies Reply);
    }
  };
  let previous = Promise.resolve();
  self.onmessage = ({ data }: MessageEvent<Request>): void => {
    previous = previous.then(() => reply(data));
  };
}

/** The main thread's end. */
export class WorkerThread<Request = unknown> {
  private worker?: Worker;
  private idle?: Timer;
  private endReason?: string;
  private readonly waiting: ((reply: Reply) => void)[] = [];

  /** `entry` is a path below src/, and one of the entry points in build.ts. */
  constructor(
    private readonly entry: string,
    private readonly options: WorkerOptions = {},
  ) {
    if (options.isResident) this.worker = this.start();
  }

  get isRunning(): boolean {
    return this.worker !== undefined;
  }

  ask<Result>(request: Request): Promise<Result> {
    const { isResident, toError = (message: string): Error => new Error(message) } = this.options;
    return new Promise((resolve, reject) => {
      if (!isResident) {
        clearTimeout(this.idle);
        this.worker ??= this.start();
        this.worker.ref();
      }
      if (!this.worker) throw toError(`${this.endReason}`);
      this.worker.postMessage(request);
      this.waiting.push((reply) => {
        if ("error" in reply) reject(toError(reply.error));
        else resolve(reply.result as Result);
      });
    });
  }

  /** Requests that have no answer yet fail with `reason`. */
  terminate(reason = "the thread was ended"): void {
    clearTimeout(this.idle);
    this.endReason ??= reason;
    this.worker?.terminate();
    this.worker = undefined;
    for (const answer of this.waiting.splice(0)) answer({ error: reason });
  }

  private start(): Worker {
    // In the executable, an entry point keeps its path below src/.
    const path =
      typeof COMPILED === "undefined"
        ? new URL(`../${this.entry}`, import.meta.url).href
        : `./${this.entry}`;
    const worker = new Worker(path, { smol: true });
    worker.onmessage = ({ data }: MessageEvent<Reply>): void => {
      if (worker !== this.worker) return;
      this.waiting.shift()?.(data);
      if (this.options.isResident || this.waiting.length > 0) return;
      worker.unref();
      this.idle = setTimeout(() => this.terminate(), IDLE_MS).unref();
    };
    const fail = (cause: string): void => {
      if (worker === this.worker) this.terminate(`a thread failed: ${cause}`);
    };
    worker.onerror = ({ message }): void => fail(message);
    worker.addEventListener("close", () => fail("it was closed"));
    return worker;
  }
}
