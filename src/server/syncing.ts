// Runs what `[[sync]]` asks for. Without that table, none of its code is loaded.

import { errorText } from "../base/errors.ts";
import { readCertificates } from "../certificates/pem.ts";
import type { Config } from "../config/schema.ts";
import type { HealthChecks } from "../http/route.ts";
import type { SyncScheduler } from "../sync/scheduler.ts";
import type { Parts } from "./parts.ts";

const LAG_ALLOWANCE_MS = 5 * 60_000;

export async function checkSyncFiles(config: Config): Promise<void> {
  for (const [index, { ca_file }] of config.sync.entries()) {
    if (ca_file === undefined) continue;
    await readCertificates(config.resolvePath(ca_file)).catch((error: unknown) => {
      const where = config.locate("sync", index, "ca_file");
      throw new Error(`${where}: cannot use ca_file ${ca_file}: ${errorText(error)}`);
    });
  }
}

function warningOf({ isFailing, lagMs, peer, standsBy }: SyncScheduler): string | undefined {
  if (isFailing) return "failing; the log says why";
  if (lagMs > 2 * peer.interval + LAG_ALLOWANCE_MS) return "behind";
  return standsBy ? "stands by, because the other server syncs with this one" : undefined;
}

export class Syncing {
  private schedulers: SyncScheduler[] = [];
  private isStopped = false;

  constructor(private readonly parts: Parts) {}

  /** Call it at the start and after a reload. A table that has not changed runs on. */
  async apply(): Promise<void> {
    const wanted = [...this.parts.config().sync];
    const outdated: SyncScheduler[] = [];
    for (const scheduler of this.schedulers) {
      const at = wanted.findIndex((peer) => Bun.deepEquals(peer, scheduler.peer));
      if (at < 0) outdated.push(scheduler);
      else wanted.splice(at, 1);
    }
    await Promise.all(outdated.map((scheduler) => scheduler.stop()));
    this.schedulers = this.schedulers.filter((scheduler) => !outdated.includes(scheduler));
    if (wanted.length === 0) return;
    const { SyncScheduler } = await import("../sync/scheduler.ts");
    if (this.isStopped) return;
    for (const peer of wanted) this.schedulers.push(new SyncScheduler(this.parts, peer));
  }

  /** Only ever a warning: while the other server is away, this one is needed most. */
  health(): HealthChecks {
    if (this.schedulers.length === 0) return {};
    const lagMs = Math.max(...this.schedulers.map((scheduler) => scheduler.lagMs));
    const warning = this.schedulers.map(warningOf).find(Boolean);
    return { sync: { ok: true, lag_seconds: Math.round(lagMs / 1000), warning } };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.isStopped = true;
    await Promise.all(this.schedulers.map((scheduler) => scheduler.stop()));
  }
}
