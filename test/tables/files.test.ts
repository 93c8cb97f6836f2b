import { expect, spyOn, test } from "bun:test";
import { rmSync, truncateSync, writeFileSync } from "node:fs";
import * as files from "node:fs/promises";
import * as timers from "node:timers/promises";
import { lookUpFirst } from "../../src/tables/table.ts";
import { testConfig } from "../support/config.ts";
import { runPillarbox } from "../support/process.ts";
import { seededRandom } from "../support/random.ts";
import { startTestServer } from "../support/server.ts";
import { eventually } from "../support/wait.ts";
import { openTables } from "./support.ts";

const TEXT = "# Who gets what\nInfo@Example.org alice,\n  bob\njörg@bücher.example jörg\n";

test.each([
  ["plain", Buffer.from(TEXT)],
  ["with a BOM and CRLF", Buffer.from(`\ufeff${TEXT.replaceAll("\n", "\r\n")}`)],
  ["as UTF-16", Buffer.from(`\ufeff${TEXT}`, "utf16le")],
])("a file saved %s gives values with their lines", async (_, virtual) => {
  await using tables = openTables({ virtual });
  const expected = { status: "found", value: "alice,  bob", rule: "virtual:2" };
  expect(await tables.lookup("proxy:lmdb:virtual", "INFO@example.org")).toEqual(expected);
  expect(await tables.ask("hash:virtual", "jörg@xn--bcher-kva.example")).toBe("jörg");
  expect(await tables.ask("hash:virtual", "constructor")).toBe("not-found");
});

test("a changed file is read again, and a broken or missing one changes nothing", async () => {
  await using tables = openTables({ rules: "/a/ one\n" });
  const ask = () => tables.ask("regexp:rules", "a");
  expect(await ask()).toBe("one");
  writeFileSync(tables.folder.join("rules"), "/a/ two\n");
  await eventually(async () => (await ask()) === "two");

  writeFileSync(tables.folder.join("rules"), "/a/ three\n/(/ broken\n");
  await eventually(async () => (await ask()) && tables.warnings.length === 1);
  rmSync(tables.folder.join("rules"));
  await eventually(async () => (await ask()) && tables.warnings.length === 2);
  expect(tables.warnings[0]).toStartWith("rules:2: ");
  expect(await ask()).toBe("two");
});

test.each([
  ["pcre", "/(a)\\1/ x", "linear time"],
  ["pcre", "/a(?=b)/ x", "linear time"],
  ["pcre", "/(?>a+)b/ x", "linear time"],
  ["regexp", "/(a)\\1/ x", "linear time"],
  ["regexp", "/a x", "no closing /"],
  ["regexp", "/a/q x", "unknown flag"],
  ["regexp", "/a/ $1", "captures nothing"],
  ["regexp", "/a/", "expected a result"],
  ["regexp", "if /a/", "no endif"],
  ["regexp", "endif", "no if"],
  ["cidr", "192.0.2.1/24 x", "bits set"],
  ["cidr", "example.org x", "expected an IP address"],
])("%s: %s is refused with its line", async (type, line, reason) => {
  await using tables = openTables({ rules: `# A comment\n${line}\n` });
  await expect(tables.load(`${type}:rules`)).rejects.toThrow(new RegExp(`^rules:2: .*${reason}`));
  expect(await tables.ask(`${type}:rules`, "a")).toBe("try-later");
});

test("a pattern that would backtrack for ever gives its answer", async () => {
  await using tables = openTables();
  expect(await tables.ask("pcre:{{/^(a+)+$/ x}}", `${"a".repeat(5000)}!`)).toBe("not-found");
});

test("any file either loads, or is refused with a line", async () => {
  const random = seededRandom();
  const pieces = [...'/\\()[]{}!$1a"*+?:#, \n', "if ", "endif", "/a/ x\n", "::/0 "];
  await using tables = openTables();
  for (let round = 0; round < 300; round++) {
    const text = Array.from({ length: 10 }, () => random.pick(pieces)).join("");
    writeFileSync(tables.folder.join(`f${round}`), text);
    const name = `${random.pick(["regexp", "pcre", "cidr", "hash", "aliases"])}:f${round}`;
    await tables.load(name).then(
      async () => expect(await tables.ask(name, "a")).not.toBe("try-later"),
      (error) => expect(error.message).toMatch(/^f\d+:\d+: /),
    );
  }
});

test("a reload with a table that cannot be read is refused", async () => {
  await using server = await startTestServer();
  const reload = server.reload('routing.alias_maps = ["hash:missing"]');
  await expect(reload).rejects.toThrow(/^config.toml:\d+: routing.alias_maps: cannot read/);
});

test("table query answers like postmap -q, and config check reads the tables", async () => {
  await using tables = openTables({
    "config.toml": testConfig('routing.alias_maps = ["hash:virtual", "pcre:bad"]'),
    virtual: "a 1\nb 2\nA 3\n",
    bad: "/(.)\\1/ x\n",
  });
  const run = (line: string, input = "") =>
    runPillarbox(line.split(" "), { cwd: tables.folder.path, input });
  const [hit, miss, many, json, down, check] = await Promise.all([
    run("table query A hash:virtual"),
    run("table query c inline:{a=1}"),
    run("table query - hash:virtual", "b\nc\na\n"),
    run("table query b hash:virtual --json"),
    run("table query a socketmap:unix:absent:map"),
    run("config check"),
  ]);
  expect(hit).toMatchObject({ code: 0, stdout: "1\n" });
  expect(miss).toMatchObject({ code: 1, stdout: "", stderr: "" });
  expect(many).toMatchObject({ code: 0, stdout: "b\t2\na\t1\n" });
  expect(JSON.parse(json.stdout)).toEqual({ key: "b", value: "2", rule: "virtual:2" });
  expect(down).toMatchObject({ code: 75, stderr: expect.stringContaining("cannot answer") });
  expect(check.code).toBe(78);
  expect(check.stderr).toMatch(/virtual:3: repeats the key of virtual:1.*bad:1: .*linear time/s);
});

test("a changed file that cannot be opened for a while is read when it can be", async () => {
  await using tables = openTables({ virtual: "a one\n" });
  const ask = () => tables.ask("hash:virtual", "a");
  expect(await ask()).toBe("one");
  {
    using open = spyOn(files, "open").mockRejectedValue(new Error("too many open files"));
    writeFileSync(tables.folder.join("virtual"), "a two\n");
    await eventually(async () => (await ask()) === "one" && open.mock.calls.length >= 2);
  }
  await eventually(async () => (await ask()) === "two");
  expect(tables.warnings).toHaveLength(1);
});

test("a table of patterns is asked for the whole key only", async () => {
  await using tables = openTables();
  const [pattern, plain] = ["regexp:{ {/^@/ pattern} }", "inline:{@example.org=plain}"];
  const keys = ["a@example.org", "@example.org"];
  expect(await lookUpFirst([pattern, plain].map(tables.get), keys)).toMatchObject({
    value: "plain",
  });
});

test("a file over the limit is refused", async () => {
  await using tables = openTables({ large: "#", "large.cf": "#" });
  truncateSync(tables.folder.join("large"), 64 * 2 ** 20 + 1);
  truncateSync(tables.folder.join("large.cf"), 2 ** 20 + 1);
  await expect(tables.load("hash:large")).rejects.toThrow("larger than the limit");
  await expect(tables.load("sqlite:large.cf")).rejects.toThrow("larger than the limit");
});

test("a file that is being saved in place is not taken for complete", async () => {
  await using tables = openTables({ virtual: "a one\n" });
  const path = tables.folder.join("virtual");
  expect(await tables.ask("hash:virtual", "a")).toBe("one");
  // The editor finishes while the table waits for quiet.
  using pause = spyOn(timers, "setTimeout").mockImplementationOnce(async () =>
    writeFileSync(path, "a two\n"),
  );
  writeFileSync(path, "");
  const answers = new Set<string>();
  await eventually(async () => answers.add(await tables.ask("hash:virtual", "a")).has("two"));
  expect([...answers]).toEqual(["one", "two"]);
  expect(pause).toHaveBeenCalledWith(100);
});
