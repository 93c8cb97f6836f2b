import { expect, test } from "bun:test";
import { fieldsOf, readLine, readValues, toMessageInfo } from "../../src/sync/remote/responses.ts";
import { SyncError } from "../../src/sync/replica.ts";
import { seededRandom } from "../support/random.ts";

const random = seededRandom();

async function parse(text: string) {
  let rest = Buffer.from(`${text}\r\n`, "latin1");
  const take = (count: number) => {
    if (count < 0 || count > rest.length) throw new SyncError("closed");
    const taken = rest.subarray(0, count);
    rest = rest.subarray(count);
    return taken;
  };
  const input = {
    readLine: async () =>
      take(rest.includes("\r\n") ? rest.indexOf("\r\n") + 2 : -1).subarray(0, -2),
    readExactly: async (count: number) => take(count),
    async *readCounted(count: number) {
      yield* random.split(take(count));
    },
  };
  return readValues(input, await readLine(input), async ({ chunks }) =>
    Buffer.concat(await Array.fromAsync(chunks)).toString("latin1"),
  );
}

const TRICKY = ["a", " ", "(", ")", '"', "\\", "{2}", "NIL", "\xff", "1"];

function generate(depth: number): [value: unknown, written: string] {
  const kind = random.below(depth > 0 ? 6 : 5);
  const line = random.text(TRICKY, 6);
  const bytes = random.text([...TRICKY, "\r\n", "\0"], 6);
  if (kind === 0) return [null, random.pick(["NIL", "nil"])];
  if (kind === 1) return ["\\Seen[1]", "\\Seen[1]"];
  if (kind === 2) return [line, `"${line.replace(/["\\]/g, "\\$&")}"`];
  if (kind === 3) return [bytes, `{${bytes.length}}\r\n${bytes}`];
  if (kind === 4) return [["BODY[]", { result: bytes }], `(BODY[] {${bytes.length}}\r\n${bytes})`];
  const items = Array.from({ length: random.below(5) }, () => generate(depth - 1));
  return [items.map(([value]) => value), `(${items.map(([, text]) => text).join(" ")})`];
}

test("what is written is read back", async () => {
  for (let round = 0; round < 1000; round++) {
    const items = [generate(4), generate(4)];
    const written = items.map(([, text]) => text).join(" ");
    expect<unknown>(await parse(written), written).toEqual(items.map(([value]) => value));
  }
});

test("any input gives values or a clear error", async () => {
  const parts = [...TRICKY, "\r\n", "BODY[] ", "~{1}\r\n", "{99999999999}\r\n", "UID 1 ", "\t"];
  for (let round = 0; round < 3000; round++) {
    const result = await parse(random.text(parts, 12)).catch((error) => error);
    expect(Array.isArray(result) || result instanceof SyncError).toBe(true);
  }
});

test.each([
  ["(".repeat(100), "nested too deeply"],
  ["a ".repeat(200_000), "too many parts"],
  ["{6000000}", "a response of over"],
  ["(BODY[] {2000000000}", "a message of 2000000000 bytes"],
])("a response past a limit is refused: %#", async (text, reason) => {
  await expect(parse(text)).rejects.toThrow(reason);
});

test("only flags that are safe in a command are taken", async () => {
  const flags = '(\\Recent \\SEEN $Ok "a b" {3}\r\nc\r\n "d)")';
  const date = '" 1-Jan-1970 01:00:01 +0100"';
  const [items] = await parse(`(uid 7 FLAGS ${flags} RFC822.SIZE 9 INTERNALDATE ${date})`);
  expect(toMessageInfo(fieldsOf(items))).toEqual({ uid: 7, flags: "\\SEEN $Ok", size: 9, date: 1 });
});
