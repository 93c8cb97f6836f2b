// The layer of COMPRESS=DEFLATE (RFC 4978 §4).
//
// Input is inflated only when a read needs it, a slice at a time. Deflate expands at most 1,032-fold,
// so whatever a client sends, about 1 MiB is held beyond what the read asked for.

import { constants, createDeflateRaw, createInflateRaw } from "node:zlib";
import { ByteQueue } from "../base/byte-queue.ts";
import { type Connection, ConnectionError } from "../net/connection.ts";
import type { Channel } from "./output.ts";
import { Farewell } from "./reply.ts";

const SLICE_SIZE = 1024;
/** Fast, and with a quarter of the usual memory. Each write is sent whole. */
const DEFLATE_OPTIONS = { level: 3, windowBits: 13, memLevel: 6, flush: constants.Z_SYNC_FLUSH };
const LF = 0x0a;
const CR = 0x0d;

export class DeflateChannel implements Channel {
  private readonly deflate = createDeflateRaw(DEFLATE_OPTIONS);
  private readonly inflate = createInflateRaw();
  private readonly input = new ByteQueue();
  private fedBytes = 0;
  private lastWrite = Promise.resolve();

  constructor(private readonly connection: Connection) {
    this.inflate.on("data", (chunk: Buffer) => this.input.push(chunk));
    this.deflate.on("data", (chunk: Buffer) => connection.write(chunk));
    this.deflate.on("error", () => connection.destroy());
  }

  async readLine(maxLength: number, signal?: AbortSignal): Promise<Buffer> {
    if (signal?.aborted) throw new ConnectionError("interrupted", "interrupted");
    let lineFeed = this.input.indexOf(LF, 0);
    while (lineFeed < 0 && this.input.length <= maxLength + 1) {
      const searched = this.input.length;
      await this.inflateMore(signal);
      lineFeed = this.input.indexOf(LF, searched);
    }
    const line = this.input.take(lineFeed + 1);
    const length = line[lineFeed - 1] === CR ? lineFeed - 1 : lineFeed;
    if (lineFeed >= 0 && length <= maxLength) return line.subarray(0, length);
    throw new ConnectionError("line-too-long", `line longer than ${maxLength} bytes`);
  }

  async readChunk(limit: number): Promise<Buffer> {
    while (this.input.length === 0) await this.inflateMore();
    return this.input.takeChunk(limit);
  }

  write(data: Buffer): void {
    if (data.length === 0) return;
    this.lastWrite = new Promise((resolve) => this.deflate.write(data, () => resolve()));
  }

  writeNow(bytes: Buffer): void {
    this.write(Buffer.from(bytes));
  }

  async drained(): Promise<void> {
    await this.lastWrite;
    await this.connection.drained();
  }

  /** Hands the last output to the connection, and frees zlib's memory. */
  async close(): Promise<void> {
    await this.lastWrite;
    this.deflate.destroy();
    this.inflate.destroy();
  }

  private async inflateMore(signal?: AbortSignal): Promise<void> {
    const slice = await this.connection.readChunk(SLICE_SIZE, signal);
    this.fedBytes += slice.length;
    const failure = await new Promise<Error | null | undefined>((resolve) => {
      this.inflate.once("error", resolve).write(slice, (error) => {
        if (!error) this.inflate.off("error", resolve);
        resolve(error);
      });
    });
    // What follows a final block is not taken, and would be lost without a word.
    if (failure || this.inflate.bytesWritten < this.fedBytes) {
      throw new Farewell("The compressed stream is broken");
    }
  }
}
