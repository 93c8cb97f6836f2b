// A peer that sends a byte at a time must not make the list, and so each search of it, long.

const MANY_CHUNKS = 64;
const TINY_CHUNK = 512;

/** Bytes in order, kept in the chunks that they came in. */
export class ByteQueue {
  private chunks: Buffer[] = [];
  length = 0;

  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.length += chunk.length;
    const last = this.chunks.length >= MANY_CHUNKS ? this.chunks.at(-1) : undefined;
    if (last && last.length + chunk.length <= TINY_CHUNK) {
      this.chunks[this.chunks.length - 1] = Buffer.concat([last, chunk]);
    } else {
      this.chunks.push(chunk);
    }
  }

  unshift(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.chunks.unshift(chunk);
    this.length += chunk.length;
  }

  /** The position of `byte` at or after `from`, or -1. */
  indexOf(byte: number, from: number): number {
    let offset = 0;
    for (const chunk of this.chunks) {
      const found =
        from < offset + chunk.length ? chunk.indexOf(byte, Math.max(0, from - offset)) : -1;
      if (found >= 0) return offset + found;
      offset += chunk.length;
    }
    return -1;
  }

  /** Removes up to `limit` bytes from the first chunk, without copying. */
  takeChunk(limit: number): Buffer {
    const first = this.chunks[0] ?? Buffer.alloc(0);
    if (first.length <= limit) {
      this.chunks.shift();
      this.length -= first.length;
      return first;
    }
    this.chunks[0] = first.subarray(limit);
    this.length -= limit;
    return first.subarray(0, limit);
  }

  /** Removes `count` bytes, or all if there are fewer. */
  take(count: number): Buffer {
    let missing = Math.min(count, this.length);
    if (missing <= (this.chunks[0]?.length ?? 0)) return this.takeChunk(missing);
    const pieces: Buffer[] = [];
    while (missing > 0) {
      const piece = this.takeChunk(missing);
      pieces.push(piece);
      missing -= piece.length;
    }
    return Buffer.concat(pieces);
  }

  clear(): void {
    this.chunks = [];
    this.length = 0;
  }
}

/** All of a stream, or undefined as soon as it passes `maxBytes`. */
export async function readAtMost(
  stream: AsyncIterable<Uint8Array> | null,
  maxBytes: number,
): Promise<Buffer | undefined> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of stream ?? []) {
    size += chunk.length;
    if (size > maxBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
