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
