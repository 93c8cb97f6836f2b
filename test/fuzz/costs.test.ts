// What keeps input that is within the limits from taking the event loop or the memory.
import { expect, test } from "bun:test";
import { leadingDomain } from "../../src/authenticity/forged-results.ts";
import { parseAddressList } from "../../src/message/address-list.ts";
import { parseParameterized } from "../../src/message/content-fields.ts";
import { decodeHeaderText } from "../../src/message/decoding.ts";
import type { Connection } from "../../src/net/connection.ts";
import { listen } from "../../src/net/sockets.ts";
import { parseReports } from "../../src/reports/parse.ts";
import { parse } from "../../src/sieve/language/parser.ts";
import { Mail, sourceOf } from "../../src/sieve/mail.ts";
import { expandedSize } from "../../src/sieve/matching/regex.ts";
import { BodyFiles } from "../../src/store/bodies/files.ts";
import { scratchFolder } from "../support/folder.ts";
import { eventually } from "../support/wait.ts";
import { Wire } from "../support/wire.ts";

/** `work` gets a function that holds the loop for longer than one turn. */
async function letsOthersRun(work: (dawdle: () => void) => Promise<unknown>) {
  let othersRan = false;
  setImmediate(() => {
    othersRan = true;
  });
  await work(() => Bun.sleepSync(15));
  return othersRan;
}

test("a connection with commands in hand lets others run", async () => {
  const accepted = Promise.withResolvers<Connection>();
  const listener = listen({ host: "127.0.0.1", port: 0 }, accepted.resolve);
  using peer = await Wire.connect(listener.address.port);
  const connection = await accepted.promise;
  listener.stop();
  peer.write("one\r\n");
  await eventually(() => connection.hasInput, "the line");
  const read = (dawdle) => {
    dawdle();
    return connection.readLine(10);
  };
  expect(await letsOthersRun(read)).toBe(true);
  connection.destroy();
});

test("parsing a script lets others run", async () => {
  const read = (dawdle) => {
    const parsing = parse("keep; keep;");
    dawdle();
    return parsing;
  };
  expect(await letsOthersRun(read)).toBe(true);
});

test("a script of too many commands is refused", async () => {
  await expect(parse("a;".repeat(30_001))).rejects.toThrow("may have 30000 commands and tests");
});

test("a body does not hold on to the read that a few of its bytes came in", async () => {
  using folder = scratchFolder();
  await using writer = new BodyFiles(folder.path).createWriter();
  const read = Buffer.alloc(1000, "a");
  await writer.write(read.subarray(0, 1));
  read.fill("b");
  expect((await writer.finish()).data).toEqual(Uint8Array.of(0x61));
});

test("a field of a MIME part is read for 2,000 tokens", () => {
  const padded = (count: number) => parseParameterized(`a${";".repeat(count)}b=c`).parameters;
  expect(padded(1996)).toEqual([["b", "c"]]);
  expect(padded(1999)).toEqual([]);
});

test("a mailbox of too many tokens is malformed, and hides no other", () => {
  expect(parseAddressList(`${"()".repeat(3000)}x@y${",".repeat(100_000)}a@b`)).toEqual([
    { local: "", domain: "", malformed: true },
    { local: "a", domain: "b" },
  ]);
});

test("a header value has 2,000 of its encoded words opened", () => {
  expect(decodeHeaderText("=?x?q?a?=".repeat(2001))).toBe(`${"a".repeat(2000)}=?x?q?a?=`);
});

test("the nearest valid parent is found wherever the bad label stands", () => {
  for (let bad = 0; bad < 20; bad++) {
    const labels = Array.from({ length: 20 }, (_, at) => (at === bad ? "a-" : `l${at}`));
    expect(leadingDomain(labels.join("."))).toBe(labels.slice(bad + 1).join(".") || undefined);
  }
});

test("a report with an element of very many names is refused", () => {
  const names = Array.from({ length: 101 }, (_, at) => `n${at}`);
  const xml = `<feedback>${names.map((name) => `<${name}/>`).join("")}</feedback>`;
  const json = `{${names.map((name) => `"${name}":1`).join()}}`;
  for (const report of [xml, json]) {
    expect(() => parseReports(Buffer.from(report))).toThrow("more than 100 names");
  }
});

test("Sieve finds the end of a header wherever its pieces are cut", async () => {
  for (let length = 16_375; length < 16_385; length++) {
    const header = `A:${"x".repeat(length)}\r\n`;
    const mail = await Mail.open(sourceOf(Buffer.from(`${header}\r\nB: c\r\n\r\n`)));
    expect(mail.headerEnd).toBe(header.length);
  }
  expect((await Mail.open(sourceOf(Buffer.from("\r\nB: c\r\n")))).headerEnd).toBe(0);
});

test.each([
  ["ab|c*", 3],
  ["a{1000}b{2,30}c{5,}", 1035],
  ["x(ab(c){3}){10}", 51],
  ["[]({9}[:alpha:]]{4}\\({2}", 6],
])("%s has %d characters once it is written out", (pattern, size) => {
  expect(expandedSize(pattern)).toBe(size);
});
