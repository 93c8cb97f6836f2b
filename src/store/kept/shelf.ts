import type { Store } from "../store.ts";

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
