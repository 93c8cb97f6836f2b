import { errorText, type Logger } from "../log/logger.ts";
import type { GateKey, GateMemory } from "./key-values.ts";
import type { Store } from "./store.ts";

export type KeptStore = Pick<Store, "read" | "write">;

/** The kept values of one kind, as JSON. */
export class Shelf<Value> {
  constructor(
    private readonly store: KeptStore,
    private readonly kind: string,
  ) {}

  async get(name: string): Promise<Value | undefined> {
    const text = await this.store.read("readKept", { kind: this.kind, name });
    return text === undefined ? undefined : (JSON.parse(text) as Value);
  }

  put(name: string, value: Value, expiresAt?: number): Promise<void> {
    const { kind } = this;
    return this.store.write("keep", { kind, name, value: JSON.stringify(value), expiresAt });
  }

  remove(name: string): Promise<void> {
    return this.store.write("forgetKept", { kind: this.kind, name });
  }
}

/** Runs `work` unless another node is at it. If this one dies, the next may begin after `ms`. */
export async function underLease<Result>(
  store: KeptStore,
  name: string,
  ms: number,
  work: () => Promise<Result>,
): Promise<Result | undefined> {
  const holder = crypto.randomUUID();
  if (!(await store.write("leaseWork", { name, holder, ms }))) return undefined;
  try {
    return await work();
  } finally {
    await store.write("leaseWork", { name, holder, ms: 0 });
  }
}

/** While the disk is this far behind, nothing more is remembered. */
const MAX_UNSAVED = 1000;
/** So that a flood cannot fill the disk between two rounds of housekeeping. */
const SAVES_PER_TRIM = 5000;

type Kind = GateKey["kind"];

/** Of one size, however long the addresses in it are. */
export function digest(key: string): string {
  return new Bun.CryptoHasher("sha256").update(key).digest().toString("base64url", 0, 18);
}

/** The gate's rows in the store. No reply waits for one to be written. */
export class Memories {
  private readonly unsaved = new Map<string, GateMemory>();
  private saves = 0;

  constructor(private readonly dependencies: { store: Store; log: Logger; now: () => number }) {}

  async recall(kind: Kind, key: string): Promise<GateMemory | undefined> {
    const { store, now } = this.dependencies;
    const memory =
      this.unsaved.get(`${kind} ${key}`) ??
      (await store.read("readGateMemory", { kind, key: digest(key) }));
    return memory && memory.until > now() ? memory : undefined;
  }

  /** False if it will not be remembered. */
  remember(kind: Kind, key: string, lifetime: number, value = ""): boolean {
    if (lifetime === 0 || this.unsaved.size >= MAX_UNSAVED) return false;
    const since = this.dependencies.now();
    void this.save(kind, key, { value, since, until: since + lifetime });
    return true;
  }

  private async save(kind: Kind, key: string, memory: GateMemory): Promise<void> {
    const { store, log, now } = this.dependencies;
    const name = `${kind} ${key}`;
    this.unsaved.set(name, memory);
    try {
      await store.write("saveGateMemory", { kind, key: digest(key), ...memory });
      if (++this.saves % SAVES_PER_TRIM === 0) {
        await store.write("trimGateMemories", { now: now() });
      }
    } catch (error) {
      log.error({ error: errorText(error) }, "the store failed");
    } finally {
      if (this.unsaved.get(name) === memory) this.unsaved.delete(name);
    }
  }
}
