// This server as one of the nodes that take work from the queue.
import { randomBytes } from "node:crypto";
import { hostname } from "node:os";
import { join } from "node:path";
import { errorText } from "../log/logger.ts";
import { readOrCreatePrivateFile } from "../store/private-files.ts";
import { HEARTBEAT_MS } from "../store/queue/lease.ts";
import type { QueueDependencies } from "./queue.ts";

/** On SQLite there is one server, so its leases are its own to recover, and it needs no heartbeat. */
const ONLY_NODE = "local";
const ID_FILE = "node.id";

export class QueueNode {
  private name?: string;
  private timer?: Timer;
  private hasLeft = false;

  /** `onBeat` should look for work: a node that deferred some may be gone by the time it is due. */
  constructor(
    private readonly dependencies: QueueDependencies,
    private readonly onBeat: () => void,
  ) {}

  /** The name for its leases. It is the same each run, so a restart gets them back at once. */
  async join(): Promise<string> {
    const { store, config, log } = this.dependencies;
    if (!store.isShared) return ONLY_NODE;
    if (this.name) return this.name;
    const path = join(config().data_dir, ID_FILE);
    const id = await readOrCreatePrivateFile(path, () => `${randomBytes(4).toString("hex")}\n`);
    const name = `${hostname()}-${id.trim()}`;
    await this.beat(name);
    this.name = name;
    log.info({ node: name }, "joined the cluster");
    this.beatSoon(name);
    return name;
  }

  /** Hands its leases to the others at once. If that fails, they take them when it counts as dead. */
  async leave(): Promise<void> {
    this.hasLeft = true;
    clearTimeout(this.timer);
    if (this.name) await this.dependencies.store.write("removeNode", this.name).catch(() => {});
  }

  private async beat(name: string): Promise<void> {
    const { store, log } = this.dependencies;
    for (const node of await store.write("recordHeartbeat", name)) {
      log.warn({ node }, "took over from a dead node");
    }
  }

  private beatSoon(name: string): void {
    if (this.hasLeft) return;
    this.timer = setTimeout(async () => {
      await this.beat(name).then(this.onBeat, (error: unknown) => {
        this.dependencies.log.error({ error: errorText(error) }, "cannot record the heartbeat");
      });
      this.beatSoon(name);
    }, HEARTBEAT_MS);
  }
}
