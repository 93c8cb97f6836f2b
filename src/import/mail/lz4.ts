// Dovecot's own framing of LZ4, which no other program reads: 15 bytes of magic, the largest size
// of an unpacked block, then each block after its length. Numbers have 32 bits, big-endian.
import type { OpenFile } from "./open-file.ts";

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

export function* unpackLz4(file: OpenFile): Generator<Buffer> {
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
