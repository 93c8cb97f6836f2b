// released.txt lists the names that every later release must keep (docs/reference/compatibility.md).
// Add a line for each new name. Never change or remove one.
import { expect, test } from "bun:test";
import { onPostgres } from "../support/engine.ts";
import { commandNames, settingNames } from "./declared.ts";
import { httpNames } from "./http.ts";
import { jsonNames } from "./json.ts";

const RELEASED = (await Bun.file(`${import.meta.dir}/released.txt`).text())
  .split("\n")
  .filter((line) => line && !line.startsWith("#"));

function compare(kinds: string[], found: string[]) {
  const listed = RELEASED.filter((line) => kinds.includes(line.split(" ")[0]));
  const gone = listed.filter((line) => !found.includes(line));
  const notListed = [...new Set(found)].filter((line) => !listed.includes(line)).sort();
  expect({ gone, notListed }).toEqual({ gone: [], notListed: [] });
}

test("the settings are the released ones", () => {
  compare(["setting"], settingNames());
});

test("the commands and flags are the released ones", async () => {
  compare(["command", "flag"], await commandNames());
});

test.skipIf(onPostgres)(
  "the fields of --json are the released ones",
  async () => {
    compare(["json"], await jsonNames());
  },
  300_000,
);

test("the routes, their fields and the metrics are the released ones", async () => {
  compare(["route", "query", "body", "answer", "metric"], await httpNames());
});

test("every released line is of a kind that is compared, and follows the conventions", () => {
  const conventions = [
    /^setting [a-z\d_.*]+(?:\([a-z-]+\)[a-z_.]*)?(?: = \S+)?$/,
    /^command [a-z-]+(?: [a-z]+)?$/,
    /^flag [a-z* -]+: (?:--[a-z-]+|-[a-zA-Z]{1,2})$/,
    /^json [a-z -]+: [a-z_.]+$/,
    /^route [A-Z]+ \/\S*$/,
    /^(?:query|body|answer) (?:[A-Z]+ \/\S*|\*): [a-z\d_.*]+$/,
    /^metric pillarbox_[a-z_]+(?:\{[a-z]+(?:="[a-z]+")?\})?$/,
  ];
  expect(RELEASED.filter((line) => !conventions.some((form) => form.test(line)))).toEqual([]);
});
