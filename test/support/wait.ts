/** Asks until `probe` gives something truthy, and returns that. */
export async function eventually<Value>(
  probe: () => Value | Promise<Value>,
  what = probe.toString(),
  timeoutMs = 30_000,
): Promise<NonNullable<Exclude<Value, false>>> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    const value = await probe();
    if (value) return value as NonNullable<Exclude<Value, false>>;
    if (performance.now() > deadline) throw new Error(`gave up waiting for: ${what}`);
    await Bun.sleep(10);
  }
}

/** The count once it has begun to grow, and then stood still for a while. */
export async function settled(count: () => number) {
  await eventually(() => count() > 0, "a first step");
  for (let last = 0, still = 0; still < 20; last = count(), await Bun.sleep(10)) {
    still = count() === last ? still + 1 : 0;
  }
  return count();
}
