// What users and strangers can make the store keep has a ceiling.
import { expect, spyOn, test } from "bun:test";
import { KeyValueStore } from "../../src/store/key-value-store.ts";
import { Store } from "../../src/store/store.ts";
import { newStoreUrl } from "../support/engine.ts";
import { scratchFolder } from "../support/folder.ts";

const account = "alice@example.org";
const numbers = (length: number) => Array.from({ length }, (_, number) => number);

async function openStore(now = Date.now) {
  const folder = scratchFolder();
  const store = await Store.open(folder.path, now, newStoreUrl());
  return Object.assign(store, {
    [Symbol.asyncDispose]: () => store.close().finally(folder[Symbol.dispose]),
  });
}

test("a user has at most 100 app passwords", async () => {
  await using store = await openStore();
  const add = (device) => store.write("addAppPassword", { account, device, digest: "", scram: "" });
  await Promise.all(numbers(100).map((number) => add(`${number}`)));
  await expect(add("one more")).rejects.toThrow("already has 100 app passwords");
});

test("a user's 21st web session ends their oldest, and no one else's", async () => {
  await using store = await openStore();
  const add = (number: number, name = account) =>
    store.write("addWebSession", {
      ...{ digest: `${number}`, account: name, loginName: name, seal: "", appPasswordId: null },
      ...{ expiresAt: 2 ** 50 + number, basis: { fingerprint: "", isAdmin: false } },
    });
  await Promise.all([add(-1, "bob@example.org"), ...numbers(21).map((number) => add(number))]);
  const left = (await store.read("listWebSessions", 0)).map(({ digest }) => Number(digest));
  expect(left).toEqual([-1, ...numbers(21).slice(1)]);
});

test("past 10,000 correspondents, the one written to longest ago goes", async () => {
  let now = 1;
  await using store = await openStore(() => now++);
  const note = (addresses: string[]) => store.write("noteCorrespondents", { account, addresses });
  const isKnown = async (author: string) => {
    const query = { accounts: [{ name: account, wantsTokens: false }], tokens: [], author };
    return (await store.read("readJunkEvidence", query))[0].isCorrespondent;
  };
  await note(["oldest"]);
  await note(numbers(9999).map(String));
  expect(await isKnown("oldest")).toBe(true);
  await note(["newest"]);
  expect(await Promise.all(["oldest", "0", "newest"].map(isKnown))).toEqual([false, true, true]);
});

test("a day has at most 50,000 rows for reports, and those that it has go on counting", async () => {
  await using store = await openStore();
  const key = { day: 1, kind: "dmarc", domain: "example.net" } as const;
  const counts = [...numbers(50_001), 0].map((row) => ({ ...key, details: `${row}`, total: 1 }));
  await store.write("addReportCounts", counts);
  const kept = await store.read("readReportCounts", { ...key, limit: 60_000 });
  expect([kept.length, kept[0]]).toEqual([50_000, { details: "0", total: 2 }]);
});

test("received reports take at most 32 MB", async () => {
  await using store = await openStore();
  const report = { kind: "tls", domain: "example.org", reporter: "r", endedAt: 1 } as const;
  const save = (reportId: string, megabytes: number) =>
    store.write("saveReceivedReport", {
      ...report,
      reportId,
      details: "x".repeat(megabytes << 20),
    });
  expect([await save("a", 1), await save("b", 31), await save("c", 1)]).toEqual([
    "saved",
    "full",
    "saved",
  ]);
});

test("a value set in the background is found at once, and a flood is dropped and swept", async () => {
  await using store = await openStore();
  using write = spyOn(store, "write");
  const cache = new KeyValueStore<number>(store, "greylisted");
  const set = (key: string, now: number) => cache.setInBackground(key, 1, { now, lifetime: 1 });
  const settle = () => Promise.all(write.mock.results.map(({ value }) => value));
  for (const round of numbers(5)) {
    const taken = numbers(1001).filter((number) => set(`${round} ${number}`, round));
    expect(taken).toHaveLength(1000);
    expect(await cache.getUnexpired(`${round} 999`, round)).toMatchObject({ value: 1 });
    await settle();
    await Bun.sleep(0);
  }
  await settle();
  expect(await store.read("listValues", "greylisted")).toHaveLength(1000);
});

test("each account has keys of its own, and only a cache loses values before they expire", async () => {
  await using store = await openStore();
  const values = new KeyValueStore<string>(store, "test");
  const owners = [undefined, account, "bob@example.org"];
  for (const owner of owners) await values.set("key", `${owner}`, { owner, expiresAt: 10 });
  await values.set("lasting", "for ever");
  await store.write("expireValues", { now: 9, maxPerKind: 1 });
  const found = () =>
    Promise.all([...owners, "new@example.org"].map((one) => values.get("key", one)));
  expect(await found()).toEqual([...owners.map(String), undefined]);
  await store.write("expireValues", { now: 10 });
  expect(await store.read("listValues", "test")).toEqual([["lasting", '"for ever"']]);
});
