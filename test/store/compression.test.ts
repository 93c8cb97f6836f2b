import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { packInline } from "../../src/store/bodies/compression.ts";
import { BodyFiles } from "../../src/store/bodies/files.ts";
import { scratchFolder } from "../support/folder.ts";
import { seededRandom } from "../support/random.ts";

const FRAME = 256 * 1024;
const base64 = (size: number) => Buffer.from(randomBytes(size).toString("base64").slice(0, size));

async function write(files: BodyFiles, content: Buffer, step: number) {
  await using writer = files.createWriter();
  for (let at = 0; at < content.length; at += step) {
    await writer.write(content.subarray(at, at + step));
  }
  writer.mayBeCommitted = true;
  return await writer.finish();
}

test.each([FRAME / 2 + 1, FRAME, FRAME + 1, 3 * FRAME - 1])(
  "a file of %d bytes is plain zstd, and any range of it reads back",
  async (size) => {
    using folder = scratchFolder();
    const files = new BodyFiles(folder.join("bodies"));
    const random = seededRandom();
    const content = base64(size);
    const body = await write(files, content, random.pick([999, 65_536, size]));
    const stored = readFileSync(files.pathOf(body.file));
    expect(stored.length).toBeLessThan(size * 0.8);
    expect(Bun.zstdDecompressSync(stored).equals(content)).toBe(true);
    const edges = [0, 1, FRAME - 1, FRAME, FRAME + 1, size - 1, size].filter((at) => at <= size);
    for (const start of edges) {
      for (const end of edges) {
        expect((await files.read(body, start, end)).equals(content.subarray(start, end))).toBe(
          true,
        );
      }
    }
  },
);

test("a flipped bit is an error, and spoils only its own frame", async () => {
  using folder = scratchFolder();
  const files = new BodyFiles(folder.join("bodies"));
  const content = base64(2 * FRAME);
  const body = await write(files, content, FRAME);
  const stored = readFileSync(files.pathOf(body.file));
  stored[5000] ^= 1;
  writeFileSync(files.pathOf(body.file), stored);
  await expect(files.read(body)).rejects.toThrow("damaged");
  expect((await files.read(body, FRAME)).equals(content.subarray(FRAME))).toBe(true);
});

test("a small body is packed only if that pays, even if it is zstd itself", async () => {
  const files = new BodyFiles("unused");
  const text = base64(4000);
  expect(packInline(text).length).toBeLessThan(3200);
  for (const content of [text, Buffer.from("Hi"), Bun.zstdCompressSync(text)]) {
    const body = { size: content.length, data: packInline(content), file: null };
    expect(body.data === content).toBe(content !== text);
    expect(await files.read(body)).toEqual(content);
  }
});
