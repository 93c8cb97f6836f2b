import { expect, test } from "bun:test";
import { BoundedMap } from "../../src/base/bounded-map.ts";

const keysOf = (map) => Array.from(map, ([key]) => key).join("");

test("the entry that was used longest ago goes, and a peek is no use", () => {
  const map = new BoundedMap(3);
  for (const key of "abc") map.set(key, 1);
  map.get("a");
  map.peek("b");
  map.set("d", 1);
  expect(keysOf(map)).toBe("cad");
  map.set("c", 2);
  expect(keysOf(map)).toBe("adc");
});

test("weights count against the capacity, and the newest entry stays", () => {
  const map = new BoundedMap<string, number>(10, (weight) => weight);
  map.set("a", 4);
  map.set("b", 4);
  map.set("a", 6);
  expect(keysOf(map)).toBe("ba");
  map.set("c", 20);
  expect(keysOf(map)).toBe("c");
  map.delete("c");
  for (const key of "de") map.set(key, 5);
  expect(keysOf(map)).toBe("de");
});
