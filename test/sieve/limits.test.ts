// The limits and the protected fields of docs/run/sieve.md.
import { expect, spyOn, test } from "bun:test";
import { compile } from "../../src/sieve/language/compile.ts";
import { sourceOf } from "../../src/sieve/mail.ts";
import { holds, message, plan } from "./support.ts";

const times = (count: number, write: (at: number) => string) =>
  Array.from({ length: count }, (_, at) => write(at));
const script = (count: number, write: (at: number) => string) => times(count, write).join("");

test.each([
  ["32 actions", 32, (count) => script(count, (at) => `fileinto "f${at}";`)],
  ["10 notify actions", 10, (count) => script(count, (at) => `notify "mailto:n${at}@a.example";`)],
  ["8 recipients", 8, (count) => `notify "mailto:${times(count, (at) => `n${at}@a.example`)}";`],
  ["1000 variables", 1000, (count) => script(count, (at) => `set "v${at}" "";`)],
  ["100 duplicate", 100, (count) => script(count, (at) => `if duplicate :uniqueid "${at}" {}`)],
  ["200 added fields", 200, (count) => script(count, () => 'addheader "X-A" "b";')],
  ["2048 bytes", 2048, (count) => `addheader "X-A" "${"b".repeat(count)}";`],
  ["255 included", 255, (count) => script(count, (at) => `include "0-${at}";`)],
  ["10 deep", 10, (count) => `include "${count - 1}";`],
  [
    "too large for one test",
    9,
    (count) => `if string :regex "" [${times(count, (at) => `"${at}${"a{1000}".repeat(10)}"`)}] {}`,
  ],
])("at the limit and past it: %s", async (error, limit, write) => {
  // Each script includes the one with the next lower number.
  const findScript = (_, name) => {
    const depth = Number.parseInt(name, 10);
    return compile(name, depth > 0 ? `require "include"; include "${depth - 1}";` : "");
  };
  expect((await plan(write(limit), message(), { findScript })).errors).toEqual([]);
  expect((await plan(write(limit + 1), message(), { findScript })).errors.join()).toContain(error);
});

test.each([
  ["5 seconds of matching", 6000, true],
  ["60 seconds", 61_000, false],
])("a script ends after %s", async (error, leap, whileMatching) => {
  let clock = 0;
  let step = 0;
  using _now = spyOn(performance, "now").mockImplementation(() => {
    clock += step;
    return clock;
  });
  const folders = async () => {
    if (whileMatching) step = leap;
    else clock += leap;
    return [];
  };
  const made = await plan('if mailboxexists "a" {} discard;', message(), { folders });
  expect(made.errors.join()).toContain(`the limit is ${error}`);
});

test("a variable is cut at 4 KB", async () => {
  const made = await plan(
    `set "a" "${"a".repeat(5000)}"; set :length "n" "\${a}"; fileinto "\${n}";`,
  );
  expect(made.copies).toMatchObject([{ folder: "4096" }]);
});

test("only :contains sees past a part's first megabyte, and nothing past 128 KB of its header", async () => {
  const long = message([], `${`${"a".repeat(998)}\r\n`.repeat(1200)}end\r\n`);
  const stream = (bytes) => (start, end) =>
    times(20, (at) => bytes.subarray(start, end).subarray(at << 16, (at + 1) << 16));
  const bytes = Buffer.from(long);
  const source = { ...sourceOf(bytes), stream: stream(bytes) };
  expect(await holds('body :contains "end"', source)).toBe(true);
  expect(await holds('body :matches "*end*"', source)).toBe(false);

  const withPadding = (lines) =>
    message(
      ["Content-Type: multipart/mixed; boundary=b"],
      `--b\r\n${`X: ${"a".repeat(995)}\r\n`.repeat(lines)}Last: a\r\n\r\n--b--\r\n`,
    );
  expect(await holds('exists :mime :anychild "last"', withPadding(130))).toBe(true);
  expect(await holds('exists :mime :anychild "last"', withPadding(132))).toBe(false);
});

test("vacation and duplicate remember for a year and for 30 days at most", async () => {
  const days = (until) => (until - Date.UTC(2030, 0, 15, 12)) / 86_400_000;
  const made = await plan('vacation :days 999 "Away"; if duplicate :uniqueid "a" :seconds 1G {}');
  expect(days(made.newMessages[0].once.until)).toBe(365);
  expect([...made.trackedKeys.values()].map(days)).toEqual([30]);
});

test("a message that five scripts have redirected is kept instead", async () => {
  const after = (hops) => message(times(hops, (at) => `X-Sieve-Redirected-From: u${at}@a.example`));
  expect((await plan('redirect "b@example.net";', after(4))).redirects).toHaveLength(1);
  const made = await plan('redirect "b@example.net";', after(5));
  expect(made).toMatchObject({ redirects: [], copies: [{ folder: "INBOX" }] });
});

test.each(
  `Received Received-SPF Return-Path Delivered-To X-Original-To Authentication-Results X-Sieve-Error
   DKIM-Signature ARC-Seal X-Junk-Score X-Pillarbox-Queue-ID`.split(/\s+/),
)("no script writes %s", async (name) => {
  const { copies, newMessages } = await plan(
    `addheader "${name}" "forged"; addheader "X-A" "b"; notify "mailto:b@example.net?${name}=forged&X-A=b";`,
  );
  for (const { header } of [copies[0], newMessages[0]]) {
    expect(header).toContain("X-A: b\r\n");
    expect(header).not.toContain("forged");
  }
});

test("no script deletes the fields that end loops", async () => {
  const names = ["Received", "Auto-Submitted", "X-Sieve-Redirected-From", "X-A"];
  const deletions = names.map((name) => `deleteheader "${name}";`).join("");
  const { copies } = await plan(deletions, message(names.map((name) => `${name}: x`)));
  expect(names.filter((name) => copies[0].header.includes(name))).toEqual(names.slice(0, 3));
});

test("a reply names no author but the one that was checked", async () => {
  const { newMessages } = await plan(
    'vacation :mime "From: eve@example.net\nContent-Type: text/html\n\nAway"; notify "mailto:b@example.net?from=eve@example.net";',
  );
  expect(newMessages.map(({ header }) => header.includes("eve@"))).toEqual([false, false]);
  expect(newMessages[0].header).toContain("Content-Type: text/html\r\n");
});

test("a robot causes no notification", async () => {
  const mail = message(["Auto-Submitted: auto-notified"]);
  expect((await plan('notify "mailto:b@example.net";', mail)).newMessages).toEqual([]);
});
