import {
  closeSync,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  futimesSync,
  readSync,
  type Stats,
  writeFileSync,
} from "node:fs";
import type { Rights } from "./rights.ts";

const CHUNK_BYTES = 64 * 1024;

/** Its calls wait for the disk, which a command, unlike the server, may do. */
export class OpenFile implements Disposable {
  /** As of the opening. */
  readonly stats: Stats;

  constructor(
    readonly fd: number,
    private readonly rights: Rights,
  ) {
    this.stats = fstatSync(fd);
  }

  /** Shorter only at the end of the file. */
  read(start: number, length: number): Buffer {
    const buffer = Buffer.allocUnsafe(length);
    let filled = 0;
    while (filled < length) {
      const count = readSync(this.fd, buffer, filled, length - filled, start + filled);
      if (count === 0) break;
      filled += count;
    }
    return buffer.subarray(0, filled);
  }

  *chunks(start = 0, end = this.stats.size): Generator<Buffer> {
    for (let at = start; at < end; at += CHUNK_BYTES) {
      const length = Math.min(CHUNK_BYTES, end - at);
      const chunk = this.read(at, length);
      if (chunk.length < length) throw new Error("it became shorter while it was read");
      yield chunk;
    }
  }

  /** Text is a byte string. */
  append(data: Buffer | string): void {
    writeFileSync(this.fd, typeof data === "string" ? Buffer.from(data, "latin1") : data);
  }

  currentStats(): Stats {
    return fstatSync(this.fd);
  }

  truncate(size: number): void {
    ftruncateSync(this.fd, size);
  }

  setTime(time: number): void {
    this.rights.use(() => futimesSync(this.fd, new Date(time), new Date(time)));
  }

  sync(): void {
    fsyncSync(this.fd);
  }

  [Symbol.dispose](): void {
    closeSync(this.fd);
  }
}
