import { expect, test } from "bun:test";
import { withCleanLines } from "../../src/delivery/smtp/content.ts";
import { withDotsStuffed } from "../../src/message/line-ends.ts";
import { seededRandom } from "../support/random.ts";

async function onTheWire(chunks: Buffer[]) {
  async function* source() {
    yield* chunks;
  }
  const output = await Array.fromAsync(withDotsStuffed(withCleanLines(source())));
  return Buffer.concat(output).toString("latin1");
}

test.each([
  ["one\r\n.\r\ntwo\r\n", "one\r\n..\r\ntwo\r\n"],
  [".\r\n..\r\n.a.\r\n", "..\r\n...\r\n..a.\r\n"],
  ["no line end", "no line end\r\n"],
  ["a\r\n.", "a\r\n..\r\n"],
  ["a\r.\rMAIL FROM:<x>\r\n", "a . MAIL FROM:<x>\r\n"],
  ["a\r\n\r.\r\r\n", "a\r\n . \r\n"],
  ["a\n.\nb\r", "a\r\n..\r\nb\r\n"],
])("%j leaves as %j wherever it is split", async (text, expected) => {
  const bytes = Buffer.from(text);
  for (let at = 0; at <= bytes.length; at++) {
    expect(await onTheWire([bytes.subarray(0, at), bytes.subarray(at)])).toBe(expected);
  }
  expect(bytes.toString()).toBe(text);
});

test("any bytes at any split leave as whole lines, none of them a lone dot", async () => {
  const random = seededRandom();
  for (let round = 0; round < 2000; round++) {
    const text = random.text(["\r", "\n", "\r\n", ".", "a", "\xff"], 20);
    const lines = text.replace(/\r?\n$|\r$/, "").split(/\r?\n/);
    const expected = lines.map((line) => `${line.replaceAll("\r", " ").replace(/^\./, "..")}\r\n`);
    expect(await onTheWire(random.split(Buffer.from(text, "latin1"), 4))).toBe(expected.join(""));
  }
});
