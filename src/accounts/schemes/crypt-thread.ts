export interface CryptRequest {
  readonly password: string;
  readonly setting: string;
}

export type CryptReply = { readonly hash: string } | { readonly error: string };

// In the executable, an entry point keeps its path below src/.
const WORKER_PATH =
  typeof COMPILED === "undefined"
    ? new URL("./crypt-worker.ts", import.meta.url).href
    : "./accounts/schemes/crypt-worker.ts";

const IDLE_MS = 30_000;

/** The main thread's end of a Worker that starts on first use and ends when idle. */
export class CryptThread {
  private worker?: Worker;
  private idle?: Timer;

  /** Await each call before the next. */
  async crypt(request: CryptRequest): Promise<string> {
    clearTimeout(this.idle);
    this.worker ??= new Worker(WORKER_PATH, { smol: true });
    const { worker } = this;
    const reply = await new Promise<CryptReply>((resolve) => {
      worker.onmessage = ({ data }: MessageEvent<CryptReply>): void => resolve(data);
      worker.onerror = ({ message }): void => resolve({ error: message });
      worker.ref();
      worker.postMessage(request);
    });
    if ("error" in reply) {
      this.end();
      throw new Error(reply.error);
    }
    worker.unref();
    this.idle = setTimeout(() => this.end(), IDLE_MS).unref();
    return reply.hash;
  }

  private end(): void {
    this.worker?.terminate();
    this.worker = undefined;
  }
}
