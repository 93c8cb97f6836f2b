// Who is shut out. The store has the list; this copy follows it, so that asking costs no read.
import type { Config } from "../../config/schema.ts";
import { errorText, type Logger } from "../../log/logger.ts";
import { inNetworks, isLoopback, parseNetwork, plainIp } from "../../message/ip.ts";
import type { ClientConnection } from "../../net/service.ts";
import { type Ban, MAX_BANS } from "../../store/logins/bans.ts";
import type { Store } from "../../store/store.ts";
import { BanList } from "./list.ts";
import { exemptNetworks, formatNetwork, readNetwork } from "./networks.ts";

interface Dependencies {
  readonly config: () => Config;
  readonly store: Store;
  readonly log: Logger;
  readonly now: () => number;
}

export class Bans {
  private stored = new BanList();
  /** In force at once, and also if the store cannot write. */
  private readonly unsaved = new BanList();
  /** Open connections that have not logged in. */
  private readonly strangers = new Set<ClientConnection>();
  private loading: Promise<void> = Promise.resolve();
  private isLoadWaiting = false;

  constructor(private readonly dependencies: Dependencies) {}

  /** Reads the list and follows its changes. Gives the function that stops that. */
  async follow(): Promise<() => Promise<void>> {
    const unsubscribe = this.dependencies.store.events.subscribe("bans", () => void this.load());
    await this.load();
    return () => {
      unsubscribe();
      return this.loading;
    };
  }

  has(ip: string): boolean {
    if (this.stored.size + this.unsaved.size === 0) return false;
    const { config, now } = this.dependencies;
    const host = parseNetwork(plainIp(ip));
    const ban = host && (this.stored.find(host, now()) ?? this.unsaved.find(host, now()));
    return ban !== undefined && !inNetworks(ip, exemptNetworks(config()));
  }

  /** Until it logs in, the connection is dismissed if its client is banned. */
  watch(client: ClientConnection): void {
    this.strangers.add(client);
    void client.ended.then(() => this.strangers.delete(client));
  }

  noteLogin(client: ClientConnection): void {
    this.strangers.delete(client);
  }

  /** Whether failed logins never ban this address, which may speak for many people. */
  spares(ip: string): boolean {
    return isLoopback(ip) || inNetworks(ip, exemptNetworks(this.dependencies.config()));
  }

  /** For `bantime`. */
  banClient(ip: string, reason: string): void {
    const { config, now } = this.dependencies;
    const client = readNetwork(ip);
    if (!client) return;
    const times = { createdAt: now(), expiresAt: now() + config().bans.bantime };
    void this.impose({ network: formatNetwork(client), automatic: true, reason, ...times });
  }

  private async impose(ban: Ban): Promise<void> {
    const { store, log } = this.dependencies;
    const { network, reason, expiresAt } = ban;
    log.warn({ network, reason, expires: new Date(expiresAt ?? 0).toISOString() }, "banned");
    if (this.unsaved.size >= MAX_BANS) this.unsaved.clear();
    this.unsaved.add(ban);
    this.dismissBanned();
    try {
      await store.write("saveBan", ban);
      await this.load();
      this.unsaved.delete(network);
    } catch (error) {
      log.error({ error: errorText(error) }, "the store failed");
    }
  }

  /** Reads run in turn, and those that are asked for meanwhile share the next. Never throws. */
  private load(): Promise<void> {
    if (this.isLoadWaiting) return this.loading;
    const { store, log, now } = this.dependencies;
    this.isLoadWaiting = true;
    this.loading = this.loading.then(async () => {
      this.isLoadWaiting = false;
      try {
        this.stored = new BanList(await store.read("listBans", now()));
        this.dismissBanned();
      } catch (error) {
        log.error({ error: errorText(error) }, "cannot read the bans");
      }
    });
    return this.loading;
  }

  private dismissBanned(): void {
    for (const client of this.strangers) {
      if (!this.has(client.connection.remoteIp)) continue;
      this.strangers.delete(client);
      client.dismiss("Your address is banned, try again later");
    }
  }
}
