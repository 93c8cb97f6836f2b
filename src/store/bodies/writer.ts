import { randomBytes } from "node:crypto";
import { ByteQueue } from "../../base/byte-queue.ts";
import { TimeSlice } from "../../base/time-slice.ts";
import { MimeParser } from "../../message/mime.ts";
import { StoreRefusal, toStoreError } from "../errors.ts";
import type { NewBody } from "./body.ts";
import type { BodyFiles } from "./files.ts";
import { FrameWriter } from "./frames.ts";

/** Up to this size a body lives in the database: one sync, and no inode. */
const MAX_INLINE_SIZE = 128 * 1024;
/** A read can bring 512 KB, and of very short lines that is too much to parse in one turn. */
const PARSED_AT_ONCE = 8 * 1024;

/** Takes in one body as it streams, and parses its structure on the way. */
export class BodyWriter implements AsyncDisposable {
  size = 0;
  /** Set by `commitBodies`. While it is, the file outlives disposal. */
  mayBeCommitted = false;
  private readonly mime = new MimeParser();
  private readonly hash = new Bun.CryptoHasher("sha256");
  /** It joins tiny pieces, each of which would cost far more memory than its bytes. */
  private readonly held = new ByteQueue();
  private file?: string;
  private frames?: FrameWriter;

  constructor(
    private readonly files: BodyFiles,
    private readonly staysInMemory = false,
  ) {}

  /** Await each call before the next: that is the backpressure. */
  async write(chunk: Buffer): Promise<void> {
    const slice = new TimeSlice();
    for (let at = 0; at < chunk.length; at += PARSED_AT_ONCE) {
      if (slice.isOver) await slice.pass();
      this.mime.write(chunk.subarray(at, at + PARSED_AT_ONCE));
    }
    this.hash.update(chunk);
    this.size += chunk.length;
    // A slice keeps all of its buffer alive, so a BDAT of one byte could hold on to a whole read.
    const isSliver = chunk.length * 2 < chunk.buffer.byteLength;
    this.held.push(isSliver ? Buffer.from(chunk) : chunk);
    if (this.held.length > MAX_INLINE_SIZE && !this.staysInMemory) await this.spill();
  }

  /** Makes the body ready for a commit. */
  async finish(): Promise<NewBody> {
    const described = {
      size: this.size,
      sha256: this.hash.digest(),
      structure: JSON.stringify(this.mime.end()),
    };
    if (!this.file) return { ...described, data: this.takeHeld(), file: null };

    await this.spill();
    try {
      await this.frames?.end();
      // The sync comes before the commit, so the database never names a file that a power cut
      // could take away. A crash in between leaves a file without a name, for the sweep.
      await this.frames?.handle.sync();
    } catch (error) {
      throw toStoreError(error);
    }
    return { ...described, data: null, file: this.file };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const { file } = this;
    if (!file) return;
    // Whatever cannot be removed now is left to the sweep.
    await this.frames?.handle.close().catch(() => {});
    if (!this.mayBeCommitted) await this.files.storage.remove(file).catch(() => {});
    this.files.unfinished.delete(file);
  }

  /** In memory of its own, because handing a slice to a Worker copies all that lies behind it. */
  private takeHeld(): Uint8Array {
    const joined = new Uint8Array(this.held.length);
    while (this.held.length > 0) {
      const offset = joined.length - this.held.length;
      joined.set(this.held.takeChunk(this.held.length), offset);
    }
    return joined;
  }

  private async spill(): Promise<void> {
    try {
      this.file ??= randomBytes(16).toString("hex");
      this.files.unfinished.add(this.file);
      this.frames ??= new FrameWriter(await this.files.storage.create(this.file));
      this.files.collector.noteStreamed(this.held.length);
      while (this.held.length > 0) await this.frames.write(this.held.takeChunk(this.held.length));
    } catch (error) {
      throw toStoreError(error);
    }
  }
}

/** Runs the write that names these bodies, and keeps their files unless it surely failed. */
export async function commitBodies<Result>(
  writers: readonly BodyWriter[],
  write: () => Promise<Result>,
): Promise<Result> {
  for (const writer of writers) writer.mayBeCommitted = true;
  try {
    return await write();
  } catch (error) {
    // A commit whose sync failed can still turn out to be on the disk; a refused one cannot.
    for (const writer of writers) writer.mayBeCommitted = !(error instanceof StoreRefusal);
    throw error;
  }
}
