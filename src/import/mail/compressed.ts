// Files that Dovecot's zlib plugin has compressed. As there, the first bytes decide, not the name.
import { pipeline, Readable, type Transform } from "node:stream";
import { createGunzip, createZstdDecompress } from "node:zlib";
import { unpackLz4 } from "./lz4.ts";
import type { OpenFile } from "./open-file.ts";

type Chunks = Iterable<Buffer> | AsyncIterable<Buffer>;

function through(file: OpenFile, unpacker: Transform): Chunks {
  // A failure reaches whoever reads the result.
  return pipeline(Readable.from(file.chunks()), unpacker, () => {});
}

async function* throughProgram(file: OpenFile, program: string): AsyncGenerator<Buffer> {
  const path = Bun.which(program);
  if (!path) throw new Error(`it is compressed with ${program}, which is not installed`);
  await using child = Bun.spawn([path, "-dc"], { stdin: file.fd, stderr: "ignore", env: {} });
  for await (const chunk of child.stdout) yield Buffer.from(chunk);
  if ((await child.exited) !== 0) throw new Error(`${program} finds it damaged`);
}

function refuseEncrypted(): never {
  throw new Error("it is encrypted by Dovecot's mail_crypt; decrypt it, or use `pillarbox sync`");
}

const FORMATS: readonly [magic: string | RegExp, unpack: (file: OpenFile) => Chunks][] = [
  ["\x1f\x8b", (file) => through(file, createGunzip())],
  ["\x28\xb5\x2f\xfd", (file) => through(file, createZstdDecompress())],
  [/^BZh[1-9]1AY&SY/, (file) => throughProgram(file, "bzip2")],
  ["\xfd7zXZ\x00", (file) => throughProgram(file, "xz")],
  ["Dovecot-LZ4\x0d\x2a\x9b\xc5", unpackLz4],
  ["CRYPTED\x03\x07", refuseEncrypted],
];

function findFormat(file: OpenFile): (typeof FORMATS)[number] | undefined {
  const start = file.read(0, 16).toString("latin1");
  return FORMATS.find(([magic]) =>
    typeof magic === "string" ? start.startsWith(magic) : magic.test(start),
  );
}

export function isCompressed(file: OpenFile): boolean {
  return findFormat(file) !== undefined;
}

/** The file's content, whether it is compressed or not. */
export async function* unpacked(file: OpenFile): AsyncGenerator<Buffer> {
  yield* findFormat(file)?.[1](file) ?? file.chunks();
}
