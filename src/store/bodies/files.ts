// Reading and writing the bytes of bodies, wherever they are kept.
import { type FileHandle, open, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { StoreError, toStoreError } from "../errors.ts";
import { makePrivateFolder, PRIVATE_FILE, syncFolder } from "../private-files.ts";
import type { BodyContent } from "./body.ts";
import { BodyWriter } from "./writer.ts";

const READ_SIZE = 64 * 1024;

export class BodyFiles {
  /** Files of this process that no commit has named yet, which the sweep must leave alone. */
  readonly unfinished = new Set<string>();

  constructor(readonly folder: string) {}

  /** Use it with `await using`, and commit through `commitBodies` before it is disposed of. */
  createWriter(): BodyWriter {
    return new BodyWriter(this);
  }

  /** The bytes from `start` up to `end`. Throws a StoreError rather than come up short. */
  async *stream(body: BodyContent, start = 0, end = body.size): AsyncGenerator<Buffer> {
    if (start >= end) return;
    if (body.data) {
      yield Buffer.from(body.data.buffer, body.data.byteOffset, body.size).subarray(start, end);
      return;
    }
    try {
      await using handle = await open(this.pathOf(body.file ?? ""), "r");
      for (let position = start; position < end; ) {
        const chunk = Buffer.allocUnsafe(Math.min(READ_SIZE, end - position));
        const { bytesRead } = await handle.read(chunk, 0, chunk.length, position);
        if (bytesRead === 0) throw new StoreError("unavailable", `body ${body.file} is cut short`);
        position += bytesRead;
        yield chunk.subarray(0, bytesRead);
      }
    } catch (error) {
      throw toStoreError(error);
    }
  }

  /** Like `stream`, in one piece: for ranges known to be small. */
  async read(body: BodyContent, start = 0, end = body.size): Promise<Buffer> {
    return Buffer.concat(await Array.fromAsync(this.stream(body, start, end)));
  }

  async create(file: string): Promise<FileHandle> {
    this.unfinished.add(file);
    await makePrivateFolder(dirname(this.pathOf(file)));
    return open(this.pathOf(file), "wx", PRIVATE_FILE);
  }

  /** Up to the data folder, since another writer may have made these folders and not synced yet. */
  async syncName(file: string): Promise<void> {
    const folders = [dirname(this.pathOf(file)), this.folder, dirname(this.folder)];
    await Promise.all(folders.map(syncFolder));
  }

  remove(file: string): Promise<void> {
    return rm(this.pathOf(file), { force: true });
  }

  pathOf(file: string): string {
    return join(this.folder, file.slice(0, 2), file);
  }
}
