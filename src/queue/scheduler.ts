// Decides when queued mail is tried. The queue itself stays in the store: memory holds only the
// attempts under way, so a backlog costs nothing here.
import { errorText } from "../log/logger.ts";
import type { Job } from "../store/queue/entries.ts";
import { Attempt } from "./attempt.ts";
import { ClockWatch } from "./clock-watch.ts";
import type { QueueDependencies } from "./dependencies.ts";
import { Destination, INITIAL_CONCURRENCY } from "./destination.ts";

/** The name on this server's leases. A data folder has one server, so it is the same each run. */
const NODE = "local";

/** Each holds a socket and at most one small body. */
const MAX_ATTEMPTS_AT_ONCE = 400;
/** The clock may jump, so a long wait is taken in pieces. */
const MAX_SLEEP_MS = 60_000;
const STORE_RETRY_MS = 2000;

export class Scheduler {
  private readonly destinations = new Map<string, Destination>();
  private readonly attempts = new Set<Promise<void>>();
  private readonly abandon = new AbortController();
  private readonly clock = new ClockWatch();
  private unsubscribe?: () => void;
  private timer?: Timer;
  private looking?: Promise<void>;
  private lookAgain = false;
  private recovered = false;
  private stopped = false;

  constructor(private readonly dependencies: QueueDependencies) {}

  start(): void {
    this.unsubscribe = this.dependencies.store.events.subscribe("queue", () => this.wake());
    this.wake();
  }

  /** Lets attempts under way finish, and abandons those that outlast `graceMs`. */
  async stop(graceMs: number): Promise<void> {
    this.stopped = true;
    this.unsubscribe?.();
    const deadline = setTimeout(() => this.abandon.abort(), graceMs);
    await this.looking;
    clearTimeout(this.timer);
    await Promise.all(this.attempts);
    clearTimeout(deadline);
    await this.dependencies.transports.close();
  }

  private wake(): void {
    if (this.stopped) return;
    this.lookAgain = true;
    this.looking ??= this.lookForWork();
  }

  private async lookForWork(): Promise<void> {
    let sleepMs: number | undefined;
    while (this.lookAgain && !this.stopped) {
      this.lookAgain = false;
      sleepMs = await this.startDueJobs().catch((error: unknown) => {
        this.dependencies.log.error({ error: errorText(error) }, "cannot take mail from the queue");
        return STORE_RETRY_MS;
      });
    }
    clearTimeout(this.timer);
    if (sleepMs !== undefined) this.timer = setTimeout(() => this.wake(), sleepMs);
    this.looking = undefined;
  }

  /** Returns how long until more is due, if anything is waiting. */
  private async startDueJobs(): Promise<number | undefined> {
    const { store, config, now } = this.dependencies;
    if (!this.recovered) await store.write("releaseLeases", NODE);
    this.recovered = true;
    await this.clock.check(this.dependencies);

    const limit = config().delivery.concurrency;
    const known = [...this.destinations];
    const idle = known.filter(([, destination]) => destination.active === 0);
    const { jobs, nextAttemptAt } = await store.write("leaseDueJobs", {
      node: NODE,
      room: MAX_ATTEMPTS_AT_ONCE - this.attempts.size,
      roomAt: new Map(known.map(([name, destination]) => [name, destination.room(limit)])),
      roomElsewhere: Math.min(INITIAL_CONCURRENCY, limit),
    });
    for (const job of jobs) this.startJob(job);
    for (const [name, destination] of idle) {
      if (destination.active === 0) this.destinations.delete(name);
    }
    if (nextAttemptAt === undefined) return undefined;
    return Math.min(Math.max(1, nextAttemptAt - now()), MAX_SLEEP_MS);
  }

  private startJob(job: Job): void {
    const destination = this.destinations.get(job.destination) ?? new Destination();
    this.destinations.set(job.destination, destination);
    const running = this.runJob(job, destination).finally(() => {
      this.attempts.delete(running);
      this.wake();
    });
    this.attempts.add(running);
  }

  private async runJob(job: Job, destination: Destination): Promise<void> {
    const attempt = new Attempt(this.dependencies, job, this.abandon.signal);
    const foregone = destination.foregoneResult;
    destination.active++;
    const results = await attempt.deliver(foregone);
    if (!foregone) destination.record(results);
    await attempt.settle(NODE);
    destination.active--;
  }
}
