// Where the files of large bodies are kept: on disk for SQLite, in rows for PostgreSQL.
import { type FileHandle, open, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import { listFolder, makePrivateFolder, PRIVATE_FILE, syncFolder } from "../private-files.ts";

export interface FileWriter {
  append(data: Uint8Array): Promise<void>;
  /** After this, no crash takes the file away, and a commit may name it. */
  sync(): Promise<void>;
  close(): Promise<void>;
}

export interface FileReader extends AsyncDisposable {
  readonly size: number;
  /** Comes up short only at the end of the file. */
  read(position: number, size: number): Promise<Buffer>;
}

export interface FileStorage {
  create(file: string): Promise<FileWriter>;
  open(file: string): Promise<FileReader>;
  remove(file: string): Promise<void>;
  /** In batches, at least the files that no body names. */
  listForSweep(): AsyncIterable<string[]>;
  modifiedAt(file: string): Promise<number | undefined>;
}

const BODY_FILE = /^[\da-f]{32}$/;

export function pathOfBody(folder: string, file: string): string {
  return join(folder, file.slice(0, 2), file);
}

async function readFully(handle: FileHandle, position: number, size: number): Promise<Buffer> {
  const data = Buffer.allocUnsafe(size);
  for (let filled = 0; filled < size; ) {
    const { bytesRead } = await handle.read(data, filled, size - filled, position + filled);
    if (bytesRead === 0) return data.subarray(0, filled);
    filled += bytesRead;
  }
  return data;
}

export class DiskStorage implements FileStorage {
  constructor(private readonly folder: string) {}

  async create(file: string): Promise<FileWriter> {
    const shard = dirname(pathOfBody(this.folder, file));
    await makePrivateFolder(shard);
    const handle = await open(pathOfBody(this.folder, file), "wx", PRIVATE_FILE);
    // Up to the data folder, since another writer may have made these folders and not synced yet.
    const folders = [shard, this.folder, dirname(this.folder)];
    return {
      append: (data) => handle.writeFile(data),
      async sync(): Promise<void> {
        await Promise.all([handle.sync(), ...folders.map(syncFolder)]);
      },
      close: () => handle.close(),
    };
  }

  async open(file: string): Promise<FileReader> {
    await using undo = new AsyncDisposableStack();
    const handle = undo.use(await open(pathOfBody(this.folder, file), "r"));
    const { size } = await handle.stat();
    undo.move();
    return {
      size,
      read: (position, wanted) => readFully(handle, position, wanted),
      [Symbol.asyncDispose]: () => handle.close(),
    };
  }

  remove(file: string): Promise<void> {
    return rm(pathOfBody(this.folder, file), { force: true });
  }

  async *listForSweep(): AsyncGenerator<string[]> {
    for (const shard of await listFolder(this.folder)) {
      yield (await listFolder(join(this.folder, shard))).filter((file) => BODY_FILE.test(file));
    }
  }

  async modifiedAt(file: string): Promise<number | undefined> {
    return (await stat(pathOfBody(this.folder, file)).catch(() => undefined))?.mtimeMs;
  }
}
