import { errorText } from "../log/logger.ts";
import type { Backend, BackendContext, Lookup, Table } from "./table.ts";

/** One table for all who name it: opened on first use, and closed once its lookups are done. */
export class SharedTable implements Table {
  readonly name: string;
  private backend?: Promise<Backend>;
  private readonly running = new Set<Promise<Lookup>>();
  private closed = false;

  constructor(
    readonly isPattern: boolean,
    private readonly context: BackendContext,
    private readonly open: () => Promise<Backend>,
  ) {
    this.name = context.name;
  }

  /** Throws what is wrong with the table. After a failure, the next use tries again. */
  load(): Promise<Backend> {
    this.backend ??= this.open().catch((error: unknown) => {
      this.backend = undefined;
      throw error;
    });
    return this.backend;
  }

  async lookup(key: string): Promise<Lookup> {
    const result = this.find(key);
    this.running.add(result);
    await result;
    this.running.delete(result);
    // Someone kept the table across a reload, and it has opened again for them.
    if (this.closed && this.running.size === 0) await this.close();
    return result;
  }

  async close(): Promise<void> {
    this.closed = true;
    const { backend } = this;
    this.backend = undefined;
    await Promise.all(this.running);
    await backend?.then((open) => open.close?.()).catch(() => {});
  }

  private async find(key: string): Promise<Lookup> {
    try {
      return await (await this.load()).find(key);
    } catch (error) {
      const reason = errorText(error);
      this.context.warn(`${this.name} cannot answer: ${reason}`);
      return { status: "try-later", reason, rule: this.name };
    }
  }
}
