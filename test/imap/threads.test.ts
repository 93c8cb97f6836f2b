import { expect, test } from "bun:test";
import { Output } from "../../src/imap/output.ts";
import { sendThreads } from "../../src/imap/search/results.ts";
import { Links } from "../../src/mailbox/threads.ts";
import { seededRandom } from "../support/random.ts";

async function thread(references: number[][]) {
  const links = new Links();
  for (const [at, ids] of references.entries()) {
    const node = { number: at + 1, date: 0, subject: "", isReply: false, children: [] };
    links.add(node, `${at + 1}`, ids.map(String));
  }
  let text = "";
  const write = (bytes: Buffer) => {
    text += bytes;
  };
  const output = new Output({ write, writeNow: write, drained: async () => {} });
  await sendThreads(output, await links.toThreads(output), (number) => number);
  output.flush();
  return text.slice("* THREAD ".length, -2);
}

test("a thread may be as deep as its mailbox is large", async () => {
  const numbers = Array.from({ length: 50_000 }, (_, at) => at + 1);
  expect(await thread(numbers.map((number) => [number - 1]))).toBe(`(${numbers.join(" ")})`);
});

test("whatever loops the references make, each message is listed once", async () => {
  const random = seededRandom();
  for (let round = 0; round < 500; round++) {
    const some = () => Array.from({ length: random.below(4) }, () => 1 + random.below(12));
    const listed = (await thread(Array.from({ length: 8 }, some))).match(/\d+/g);
    expect(listed?.sort().join("")).toBe("12345678");
  }
});
