// Carries the store's events between nodes, by LISTEN and NOTIFY.
import type { StoreUrl } from "../../config/store-url.ts";
import type { StoreEvents, Topic } from "../events.ts";
import type { Link, Primary } from "./link.ts";

/** PostgreSQL takes less than 8000 bytes. */
const MAX_TOPICS_BYTES = 7500;
const EVERYTHING = "*";
const CHECK_MS = 500;
/** A connection that only listens cannot tell quiet from lost, so it is sent something now and then. */
const PING_AFTER_MS = 2000;
const DEAF_AFTER_MS = 6000;

function channelOf({ schema }: StoreUrl): string {
  return `pillarbox_${schema}`;
}

/**
 * The statement that tells the other nodes. It has no parameters, so it can follow COMMIT in one
 * message, and then runs even if this node dies. Inside the transaction it would make the commits of
 * all nodes sync one at a time, as PostgreSQL holds one lock for NOTIFY until a commit is done.
 */
export function notifyStatement(url: StoreUrl, sender: string, topics: readonly Topic[]): string {
  const list = topics.join(" ");
  const payload = `${sender} ${Buffer.byteLength(list) > MAX_TOPICS_BYTES ? EVERYTHING : list}`;
  const literal = (text: string): string =>
    `convert_from(decode('${Buffer.from(text).toString("hex")}', 'hex'), 'UTF8')`;
  return `SELECT pg_notify(${literal(channelOf(url))}, ${literal(payload)})`;
}

export class NotifyListener {
  readonly sender = crypto.randomUUID();
  private link?: Link;
  private heardAt = 0;
  private timer?: Timer;
  private closed = false;

  constructor(
    private readonly primary: Primary,
    private readonly events: StoreEvents,
    private readonly onLoss: () => void,
  ) {}

  async start(): Promise<void> {
    await this.listen();
    this.checkSoon();
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.link?.close();
  }

  private async listen(): Promise<void> {
    const link = await this.primary.connect();
    this.link = link;
    if (this.closed) return link.close();
    link.answerTimeoutMs = DEAF_AFTER_MS;
    this.heardAt = performance.now();
    // What was announced while nobody listened is gone, so anything may have changed.
    const catchUp = (): void => this.events.publishAll();
    await link.listen(channelOf(this.primary.url), (payload) => this.hear(payload), catchUp);
  }

  private hear(payload: string): void {
    this.heardAt = performance.now();
    const [sender, ...topics] = payload.split(" ");
    if (sender === this.sender) return;
    if (topics[0] === EVERYTHING) this.events.publishAll();
    else for (const topic of topics) this.events.publish(topic as Topic);
  }

  private checkSoon(): void {
    if (this.closed) return;
    // A database that is away is reported by reads and writes.
    const check = (): Promise<void> => this.check().catch(() => this.link?.close());
    this.timer = setTimeout(() => check().then(() => this.checkSoon()), CHECK_MS).unref();
  }

  private async check(): Promise<void> {
    const quietMs = performance.now() - this.heardAt;
    if (!this.link || this.link.lost || quietMs > DEAF_AFTER_MS) {
      this.link?.close();
      this.onLoss();
      await this.listen();
    } else if (quietMs > PING_AFTER_MS) {
      const channel = channelOf(this.primary.url);
      await this.link.arrays("SELECT pg_notify($1, $2)", [channel, this.sender]);
    }
  }
}
