import { expect, test } from "bun:test";
import { underLease } from "../../src/store/key-value-store.ts";
import { Store } from "../../src/store/store.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";

test("a lease keeps others out, and once given back is free even if the clock is set back", async () => {
  using folder = scratchFolder();
  let now = Date.now();
  const store = await Store.open(folder.path, () => now, newStoreUrl());
  await using cleanup = new AsyncDisposableStack();
  cleanup.defer(() => store.close());
  const attempt = () => underLease(store, "work", 60_000, async () => "done");

  expect(await underLease(store, "work", 60_000, async () => [await attempt()])).toEqual([
    undefined,
  ]);
  now -= 86_400_000;
  expect(await attempt()).toBe("done");
});
