// A few connections to one service, each used for one request at a time.
import { DeadlineError, withDeadline } from "./deadline.ts";

export interface PoolOptions<Link> {
  /** One for each server. They are tried in turn, from the last that worked. */
  readonly connectors: readonly (() => Promise<Link>)[];
  /** For connecting, for a request, and for the wait for a free connection. */
  readonly timeoutMs: number;
  readonly size?: number;
  destroy(link: Link): void;
}

const DEFAULT_SIZE = 4;
const IDLE_MS = 60_000;

export class Pool<Link> {
  private readonly idle: { link: Link; timer: Timer }[] = [];
  private readonly waiting = new Set<() => void>();
  private busy = 0;
  private preferred = 0;
  private closed = false;

  constructor(private readonly options: PoolOptions<Link>) {}

  /** `request` must be safe to repeat. If it throws, its connection is not used again. */
  async use<Value>(request: (link: Link) => Promise<Value>): Promise<Value> {
    await this.takeTurn();
    try {
      const kept = this.idle.pop();
      try {
        clearTimeout(kept?.timer);
        if (kept) return await this.run(kept.link, request);
      } catch (error) {
        // Anything else may only mean that the server has closed an idle connection.
        if (error instanceof DeadlineError) throw error;
      }
      return await this.runOnNewLink(request);
    } finally {
      this.passTurn();
    }
  }

  /** Connections that are in use end with their request. */
  close(): void {
    this.closed = true;
    for (const { link, timer } of this.idle.splice(0)) {
      clearTimeout(timer);
      this.options.destroy(link);
    }
  }

  private async takeTurn(): Promise<void> {
    if (this.busy < (this.options.size ?? DEFAULT_SIZE)) {
      this.busy++;
      return;
    }
    const { promise, resolve } = Promise.withResolvers<void>();
    this.waiting.add(resolve);
    await withDeadline(promise, this.options.timeoutMs).catch((error: unknown) => {
      if (this.waiting.delete(resolve)) throw error;
    });
  }

  private passTurn(): void {
    const [next] = this.waiting;
    if (next && this.waiting.delete(next)) next();
    else this.busy--;
  }

  private async runOnNewLink<Value>(request: (link: Link) => Promise<Value>): Promise<Value> {
    const { connectors, timeoutMs, destroy } = this.options;
    const servers = [...connectors.entries()];
    let failure: unknown = new Error("no server is given");
    for (const [index, connect] of [...servers.splice(this.preferred), ...servers]) {
      try {
        const connecting = connect();
        const link = await withDeadline(connecting, timeoutMs).catch((error: unknown) => {
          connecting.then(destroy, () => {});
          throw error;
        });
        const value = await this.run(link, request);
        this.preferred = index;
        return value;
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  private async run<Value>(link: Link, request: (link: Link) => Promise<Value>): Promise<Value> {
    try {
      const value = await withDeadline(request(link), this.options.timeoutMs);
      this.keep(link);
      return value;
    } catch (error) {
      this.options.destroy(link);
      throw error;
    }
  }

  private keep(link: Link): void {
    const expire = (): void => {
      this.idle.splice(this.idle.indexOf(entry), 1);
      this.options.destroy(link);
    };
    const entry = { link, timer: setTimeout(expire, IDLE_MS).unref() };
    this.idle.push(entry);
    if (this.closed) this.close();
  }
}
