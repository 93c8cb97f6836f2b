/**
 * A map that cannot grow without end: past `capacity`, the entries that were used longest ago go.
 * With `weigh`, the capacity is in its units, and the newest entry stays whatever it weighs.
 */
export class BoundedMap<Key, Value> {
  /** The entry that was used longest ago comes first. */
  private readonly entries = new Map<Key, Value>();
  private weight = 0;

  constructor(
    private readonly capacity: number,
    private readonly weigh: (value: Value) => number = () => 1,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  has(key: Key): boolean {
    return this.entries.has(key);
  }

  /** Counts as a use. */
  get(key: Key): Value | undefined {
    const value = this.entries.get(key);
    if (value !== undefined && this.entries.delete(key)) this.entries.set(key, value);
    return value;
  }

  /** Does not count as a use. */
  peek(key: Key): Value | undefined {
    return this.entries.get(key);
  }

  set(key: Key, value: Value): void {
    this.delete(key);
    this.weight += this.weigh(value);
    if (this.weight > this.capacity) this.evict();
    this.entries.set(key, value);
  }

  delete(key: Key): boolean {
    if (!this.entries.has(key)) return false;
    this.weight -= this.weigh(this.entries.get(key) as Value);
    return this.entries.delete(key);
  }

  clear(): void {
    this.entries.clear();
    this.weight = 0;
  }

  [Symbol.iterator](): MapIterator<[Key, Value]> {
    return this.entries.entries();
  }

  private evict(): void {
    for (const oldest of this.entries.keys()) {
      this.delete(oldest);
      if (this.weight <= this.capacity) return;
    }
  }
}
