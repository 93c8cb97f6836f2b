// What must come out alike on both engines, however each holds it.
import { expect, test } from "bun:test";
import { parseStoreUrl } from "../../src/config/store-url.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";

const CHARACTERS = ["\0", "\x01", "0", "1", "a", "B", "?", "'", "\\", "é", "\xff", "€", " "];

test("any text comes back as it was, in the order of its bytes", async () => {
  await using server = await startTestServer();
  const random = seededRandom();
  const word = () => Array.from({ length: 4 }, () => CHARACTERS[random.below(13)]).join("");
  const names = [...new Set(Array.from({ length: 200 }, word))].sort();
  const kept = names.map((name) => ({ kind: "test", key: name, value: name.repeat(2) }));
  await Promise.all(kept.map((one) => server.store.write("setValue", one)));
  expect(await server.store.read("listValues", "test")).toEqual(
    kept.map(({ key, value }) => [key, value]),
  );
});

test("numbers of up to 53 bits come back as numbers", async () => {
  await using server = await startTestServer();
  const key = { kind: "verified", key: "k" } as const;
  const memory = { value: "", savedAt: -(2 ** 31) - 1, expiresAt: Number.MAX_SAFE_INTEGER };
  await server.store.write("setValue", { ...key, ...memory });
  expect(await server.store.read("readEntry", key)).toEqual(memory);
});

test("a store's URL may list hosts, and an error in it quotes nothing", () => {
  expect(parseStoreUrl("postgresql://m:p%2F@w#@one,[::1]:6,%2Frun:7/db?schema=s")).toMatchObject({
    hosts: [
      { host: "one", port: 5432 },
      { host: "::1", port: 6 },
      { host: "/run", port: 7 },
    ],
    password: "p/@w#",
    database: "db",
    schema: "s",
  });
  const faulty = ["m:hush/@h/d", "m:hush%@h/d", "m:hush@h", "m@h:hush/d", "m@h/d?password=hush"];
  for (const text of faulty) {
    expect(() => parseStoreUrl(`postgres://${text}`)).toThrow(/^(?!.*hush)/);
  }
});
