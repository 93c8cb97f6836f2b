// Files that Dovecot's zlib plugin has compressed. As there, the first bytes decide, not the name.
import { pipeline, Readable, type Transform } from "node:stream";
import { createGunzip, createZstdDecompress } from "node:zlib";
import type { OpenFile } from "../mail-files/directory.ts";

type Chunks = Iterable<Buffer> | AsyncIterable<Buffer>;

function unpackWithStream(file: OpenFile, unpacker: Transform): Chunks {
  // A failure reaches whoever reads the result.
  return pipeline(Readable.from(file.chunks()), unpacker, () => {});
}

async function* unpackWithProgram(file: OpenFile, program: string): AsyncGenerator<Buffer> {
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
  ["\x1f\x8b", (file) => unpackWithStream(file, createGunzip())],
  ["\x28\xb5\x2f\xfd", (file) => unpackWithStream(file, createZstdDecompress())],
  [/^BZh[1-9]1AY&SY/, (file) => unpackWithProgram(file, "bzip2")],
  ["\xfd7zXZ\x00", (file) => unpackWithProgram(file, "xz")],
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

const MAGIC_BYTES = 15;
const MAX_BLOCK_BYTES = 1024 * 1024;
const MIN_MATCH = 4;

function damaged(): never {
  throw new Error("its LZ4 data is damaged");
}

/** A block is a series of literal bytes, each but the last followed by a copy of earlier output. */
function unpackBlock(block: Buffer, maxSize: number): Buffer {
  const output = Buffer.allocUnsafe(maxSize);
  let size = 0;
  let at = 0;
  const nextByte = (): number => block[at++] ?? damaged();
  const readLength = (nibble: number): number => {
    let length = nibble;
    for (let more = nibble === 15; more; ) {
      const byte = nextByte();
      length += byte;
      more = byte === 255;
    }
    return length;
  };
  for (;;) {
    const token = nextByte();
    const literals = readLength(token >> 4);
    if (at + literals > block.length || size + literals > maxSize) damaged();
    size += block.copy(output, size, at, at + literals);
    at += literals;
    if (at === block.length) return output.subarray(0, size);

    const distance = nextByte() | (nextByte() << 8);
    const end = size + readLength(token & 15) + MIN_MATCH;
    if (distance === 0 || distance > size || end > maxSize) damaged();
    // Byte by byte, because the copy may overlap what it makes.
    for (; size < end; size++) output[size] = output[size - distance] as number;
  }
}

/**
 * Dovecot's own framing of LZ4, which no other program reads: 15 bytes of magic, the largest size of
 * an unpacked block, then each block after its length. Numbers have 32 bits, big-endian.
 */
function* unpackLz4(file: OpenFile): Generator<Buffer> {
  let at = MAGIC_BYTES;
  const take = (length: number): Buffer => {
    if (length > 2 * MAX_BLOCK_BYTES || at + length > file.stats.size) damaged();
    at += length;
    return file.read(at - length, length);
  };
  const maxSize = take(4).readUInt32BE();
  if (maxSize > MAX_BLOCK_BYTES) damaged();
  while (at < file.stats.size) yield unpackBlock(take(take(4).readUInt32BE()), maxSize);
}
