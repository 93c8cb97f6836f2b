import { expect, mock, test } from "bun:test";
import { withCache } from "../../src/dns/resolver.ts";

test("a stranger's huge answer is not kept", async () => {
  const resolve = mock(async (name: string) => ({
    exists: true,
    records: [["x".repeat(name === "huge.test" ? 60_000 : 500)]] as never[],
  }));
  const resolver = withCache({ resolve }, Date.now);
  for (const name of ["huge.test", "usual.test", "huge.test", "usual.test"]) {
    await resolver.resolve(name, "TXT");
  }
  expect(resolve.mock.calls.map(([name]) => name)).toEqual([
    "huge.test",
    "usual.test",
    "huge.test",
  ]);
});
