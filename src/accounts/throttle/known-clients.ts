// Which clients have lately logged in, and to which accounts. The store has it, for restarts and
// for other nodes; a copy in memory spares most logins the read and the write.
import { errorText, type Logger } from "../../log/logger.ts";
import { digest, Memories } from "../../store/gate/recall.ts";
import type { Store } from "../../store/store.ts";
import { setNewest } from "./failures.ts";

const KNOWN_MS = 30 * 86_400_000;
const RENEW_AFTER_MS = 86_400_000;
const MAX_COPIED = 10_000;

interface Dependencies {
  readonly store: Store;
  readonly log: Logger;
  readonly now: () => number;
}

function keyOf(client: string, account?: string): string {
  return account === undefined ? client : `${client} ${account}`;
}

/** For commands, which have the store alone. */
export async function hasLoggedIn(store: Store, client: string, now: number): Promise<boolean> {
  const memory = await store.read("readGateMemory", { kind: "logged-in", key: digest(client) });
  return memory !== undefined && memory.until > now;
}

export class KnownClients {
  private readonly stored: Memories;
  private readonly savedAt = new Map<string, number>();

  constructor(private readonly dependencies: Dependencies) {
    this.stored = new Memories(dependencies);
  }

  /** Call it before `has`. Never throws: without the store, the copy decides. */
  async load(client: string, account: string): Promise<void> {
    try {
      for (const key of [keyOf(client), keyOf(client, account)]) {
        if (this.ageOf(key) < KNOWN_MS) continue;
        const memory = await this.stored.recall("logged-in", key);
        if (memory) setNewest(this.savedAt, key, memory.since, MAX_COPIED);
      }
    } catch (error) {
      this.dependencies.log.error({ error: errorText(error) }, "the store failed");
    }
  }

  /** Without `account`: to any. */
  has(client: string, account?: string): boolean {
    return this.ageOf(keyOf(client, account)) < KNOWN_MS;
  }

  add(client: string, account: string): void {
    for (const key of [keyOf(client), keyOf(client, account)]) {
      if (this.ageOf(key) < RENEW_AFTER_MS) continue;
      setNewest(this.savedAt, key, this.dependencies.now(), MAX_COPIED);
      this.stored.remember("logged-in", key, KNOWN_MS);
    }
  }

  private ageOf(key: string): number {
    return this.dependencies.now() - (this.savedAt.get(key) ?? Number.NEGATIVE_INFINITY);
  }
}
