// What keeps a script, or the message that it runs on, from taking the event loop or the memory.

import { expect, spyOn, test } from "bun:test";
import { WorkerThread } from "../../src/base/worker.ts";
import { RegexCache } from "../../src/sieve/matching/regex.ts";
import { seededRandom } from "../support/random.ts";
import { holds, message, plan } from "./support.ts";

const LONG = `${"a".repeat(200_000)} Ärger 42`;

test.each([
  ['header :regex "subject" ["^b", "r [0-9]+$"]', true],
  ['header :regex "subject" ["^b", "[0-9]{3}"]', false],
  ['header :matches :comparator "i;unicode-casemap" "subject" "a* äRGER ??"', true],
  ['header :contains "subject" ["b", "RGER"]', true],
  ['header :value "lt" "subject" "B"', true],
])("on a value that goes to the thread, %s is %p", async (condition, expected) => {
  using ask = spyOn(WorkerThread.prototype, "ask");
  expect(await holds(condition, message([`Subject: ${LONG}`]))).toBe(expected);
  expect(ask).toHaveBeenCalledTimes(1);
});

test("match values, the trace and errors come back from the thread", async () => {
  const mail = message([`Subject: ${LONG}`]);
  const traced: string[] = [];
  const trace = (level, _, text) => level === "matching" && traced.push(text.split(" :regex ")[1]);
  const script = 'if header :regex "subject" ["x", "r ([0-9]+)", "y"] { fileinto "${1}"; }';
  expect((await plan(script, mail, { trace })).copies).toMatchObject([{ folder: "42" }]);
  expect(traced).toEqual(['"x": false', '"r ([0-9]+)": true']);

  const made = await plan('if header :regex "subject" ["x", "b{999}c{999}"] { discard; }', mail);
  expect(made.errors).toEqual(["main:1: the pattern is too large for a text of 200010 bytes"]);
  expect(made.copies).toHaveLength(1);
});

const list = (count: number) => JSON.stringify(Array.from({ length: count }, (_, at) => `n${at}`));

test.each([
  ["a list of 1000 strings", `if header ${list(1001)} "a" {}`],
  ["too many arguments for keep", `keep ${"1 ".repeat(51)};`],
  ["50000 substitutions", `reject "${"${a}".repeat(50_001)}";`],
  ["50000 substitutions", `reject "\${hex:${"41 ".repeat(50_001)}}";`],
  ["grow too long", `set "a" "${"a".repeat(4096)}"; reject "${"${a}".repeat(65)}";`],
  ["100 fields", `notify "mailto:a@example.net?${"a=b&".repeat(101)}";`],
  ["it is too large", `if header :regex "a" "[${"a".repeat(9999)}]" {}`],
  ["it is too large", `if header :regex "a" "${"a{1000}".repeat(21)}" {}`],
  ["it is too large", `if header :regex "a" "${"(a?)".repeat(1000)}" {}`],
])("past a limit: %s", async (error, script) => {
  expect((await plan(script)).errors.join()).toContain(error);
});

test("keys may be any number, and the last address of a long field is found", async () => {
  expect(await holds(`header "subject" ${list(5000)}`, message(["Subject: n4999"]))).toBe(true);
  const mail = message([`To: ${"a@b,".repeat(20_000)} alice@example.org`]);
  expect(await holds('address :domain "to" "example.org"', mail)).toBe(true);
  expect((await plan('vacation "Away";', mail)).newMessages).toHaveLength(1);
});

test("the states that RE2 keeps count towards the size of the cache", () => {
  const random = seededRandom(1);
  const text = Array.from({ length: 20_000 }, () => random.pick(["a", "b"])).join("");
  const regexes = new RegexCache();
  const first = regexes.compile("first", false);
  expect(regexes.compile("first", false) === first).toBe(true);
  for (let gap = 20; gap < 26; gap++) regexes.match(`a[ab]{${gap}}[cd]`, false, text);
  expect(regexes.compile("first", false) === first).toBe(false);
});

test("a range that ends beyond ASCII holds no letter for the sake of its case", () => {
  const matches = (byte) => new RegexCache().match("^[~-\xc3]$", true, byte);
  const held = ["k", "S", "~", "\x80", "\xc3", "\xc4"].filter(matches);
  expect(held).toEqual(["~", "\x80", "\xc3"]);
});
