// Users' scripts, from the store. While none changes, a delivery reads and compiles nothing.
import type { ListedScript } from "../store/sieve.ts";
import type { Store } from "../store/store.ts";
import type { Script } from "./language/definition.ts";

const CACHE_BYTES = 64 * 1024 * 1024;

/** At most, once it is compiled. The limit on commands keeps a long script from growing as much. */
function memoryFor(source: string): number {
  return Math.min(50 * source.length, 16 * 1024 * 1024 + 4 * source.length);
}

export class UserScripts {
  private index?: Promise<Map<string, ListedScript[]>>;
  /** The one that was used longest ago comes first. */
  private readonly compiled = new Map<string, { script: Promise<Script>; size: number }>();
  private cachedBytes = 0;

  constructor(private readonly store: Store) {
    store.events.subscribe("sieve", () => {
      this.index = undefined;
    });
  }

  async list(account: string): Promise<readonly ListedScript[]> {
    this.index ??= this.readIndex();
    return (await this.index).get(account) ?? [];
  }

  /** Throws a CompileError. */
  async find(account: string, name: string): Promise<Script | undefined> {
    const listed = (await this.list(account)).find((script) => script.name === name);
    if (!listed) return undefined;
    const known = this.recall(`${listed.digest} ${name}`);
    if (known) return known;

    const { compile } = await import("./language/compile.ts");
    const row = await this.store.read("readScript", { account, name });
    if (!row) return undefined;
    const key = `${row.digest} ${name}`;
    const source = Buffer.from(row.source).toString("latin1");
    return this.recall(key) ?? this.keep(key, compile(name, source), memoryFor(source));
  }

  private async readIndex(): Promise<Map<string, ListedScript[]>> {
    try {
      return Map.groupBy(await this.store.read("listScripts", undefined), ({ account }) => account);
    } catch (error) {
      this.index = undefined;
      throw error;
    }
  }

  private recall(key: string): Promise<Script> | undefined {
    const entry = this.compiled.get(key);
    if (entry && this.compiled.delete(key)) this.compiled.set(key, entry);
    return entry?.script;
  }

  private keep(key: string, script: Promise<Script>, size: number): Promise<Script> {
    this.cachedBytes += size;
    for (const [oldest, entry] of this.compiled) {
      if (this.cachedBytes <= CACHE_BYTES) break;
      this.compiled.delete(oldest);
      this.cachedBytes -= entry.size;
    }
    this.compiled.set(key, { script, size });
    return script;
  }
}
