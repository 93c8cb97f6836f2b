// What is opened when it is needed: a few connections to one service, each with one user at a time,
// or one resource that all share.

export interface PoolOptions<Link> {
  /** One for each server. They are tried in turn, from the last that worked. */
  readonly connectors: readonly (() => Promise<Link>)[];
  /** For connecting, for a request, and for the wait for a free connection. Absent: no limit. */
  readonly timeoutMs?: number;
  readonly size?: number;
  /** Whether a connection can take another request. Absent: unless its last one threw. */
  isUsable?(link: Link): boolean;
  destroy(link: Link): void;
}

type Request<Link, Value> = (link: Link) => Promise<Value>;

const DEFAULT_SIZE = 4;
const IDLE_MS = 60_000;

class DeadlineError extends Error {}

/** Stops waiting for `work`; it is the caller who has to end it. */
export async function withDeadline<Value>(
  work: Promise<Value>,
  timeoutMs: number | undefined,
): Promise<Value> {
  if (timeoutMs === undefined) return work;
  const { promise: late, reject } = Promise.withResolvers<never>();
  const fail = (): void => reject(new DeadlineError(`no answer within ${timeoutMs / 1000} s`));
  const timer = setTimeout(fail, timeoutMs);
  try {
    return await Promise.race([work, late]);
  } finally {
    clearTimeout(timer);
  }
}

export class Pool<Link> {
  private readonly idle: { link: Link; timer: Timer }[] = [];
  private readonly inUse = new Set<Link>();
  private readonly waiting = new Set<() => void>();
  private slotsTaken = 0;
  private preferred = 0;
  private closed = false;
  private abortReason?: Error;

  constructor(private readonly options: PoolOptions<Link>) {}

  /** `request` must be safe to repeat: if it throws, it is tried on a new connection to each server. */
  use<Value>(request: Request<Link, Value>): Promise<Value> {
    return this.inSlot(async () => {
      const link = this.takeIdle();
      try {
        if (link !== undefined) return await this.run(link, request);
      } catch (error) {
        // Anything else may only mean that the server has closed an idle connection.
        if (error instanceof DeadlineError) throw error;
      }
      return this.tryServers((opened) => this.run(opened, request));
    });
  }

  /** For a request that must not be repeated, such as a commit. */
  useOnce<Value>(request: Request<Link, Value>): Promise<Value> {
    return this.inSlot(async () => {
      const link = this.takeIdle() ?? (await this.tryServers(async (opened) => opened));
      return this.run(link, request);
    });
  }

  dropIdle(): void {
    for (const { link, timer } of this.idle.splice(0)) {
      clearTimeout(timer);
      this.options.destroy(link);
    }
  }

  /** Connections that are in use end with their request. */
  close(): void {
    this.closed = true;
    this.dropIdle();
  }

  /** Ends the connections that are in use too. Later requests throw `reason`. */
  abort(reason: Error): void {
    this.abortReason = reason;
    this.close();
    for (const link of this.inUse) this.options.destroy(link);
  }

  private async inSlot<Value>(work: () => Promise<Value>): Promise<Value> {
    if (this.slotsTaken < (this.options.size ?? DEFAULT_SIZE)) this.slotsTaken++;
    else await this.waitForSlot();
    try {
      if (this.abortReason) throw this.abortReason;
      return await work();
    } finally {
      const [next] = this.waiting;
      if (next && this.waiting.delete(next)) next();
      else this.slotsTaken--;
    }
  }

  private async waitForSlot(): Promise<void> {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.waiting.add(resolve);
    await withDeadline(promise, this.options.timeoutMs).catch((error: unknown) => {
      // The slot may have been handed over just as the time ran out.
      if (this.waiting.delete(resolve)) throw error;
    });
  }

  private takeIdle(): Link | undefined {
    for (let entry = this.idle.pop(); entry; entry = this.idle.pop()) {
      clearTimeout(entry.timer);
      if (this.options.isUsable?.(entry.link) ?? true) return entry.link;
      this.options.destroy(entry.link);
    }
    return undefined;
  }

  private async tryServers<Value>(work: Request<Link, Value>): Promise<Value> {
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
        const value = await work(link);
        this.preferred = index;
        return value;
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  private async run<Value>(link: Link, request: Request<Link, Value>): Promise<Value> {
    const { timeoutMs, isUsable, destroy } = this.options;
    let succeeded = false;
    this.inUse.add(link);
    try {
      const value = await withDeadline(request(link), timeoutMs);
      succeeded = true;
      return value;
    } finally {
      this.inUse.delete(link);
      if (!this.closed && (isUsable?.(link) ?? succeeded)) this.keepIdle(link);
      else destroy(link);
    }
  }

  private keepIdle(link: Link): void {
    const expire = (): void => {
      this.idle.splice(this.idle.indexOf(entry), 1);
      this.options.destroy(link);
    };
    const entry = { link, timer: setTimeout(expire, IDLE_MS).unref() };
    this.idle.push(entry);
  }
}

/** Something that many share: opened on first use, and closed once the last use is over. */
export class OnDemand<Resource extends { close?(): Promise<void> }> {
  /** Present once it is open. */
  opened?: Resource;
  /** Uses that are under way. */
  uses = 0;
  private opening?: Promise<Resource>;
  private isClosed = false;

  constructor(private readonly open: () => Promise<Resource>) {}

  /** After a failure, the next use tries again. */
  async load(): Promise<Resource> {
    this.opening ??= this.open();
    try {
      this.opened = await this.opening;
      return this.opened;
    } catch (error) {
      this.opening = undefined;
      throw error;
    }
  }

  /** After `close` it opens again, for this use alone: someone may have held it across a reload. */
  async use<Value>(work: (resource: Resource) => Promise<Value> | Value): Promise<Value> {
    this.uses++;
    try {
      return await work(await this.load());
    } finally {
      this.uses--;
      if (this.isClosed) await this.close();
    }
  }

  async close(): Promise<void> {
    this.isClosed = true;
    if (this.uses > 0) return;
    const { opening } = this;
    this.opening = undefined;
    await opening?.then((resource) => resource.close?.()).catch(() => {});
  }
}
