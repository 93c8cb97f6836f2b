// The folder of a backup. `backup.json` lists files as runs of blocks, each named by its SHA-256
// in `blocks/`; `bodies/` is as in the data folder.
//
// Invariant: whatever `backup.json` needs is synced before it is renamed into place, and nothing is
// removed before that. So an interrupted backup leaves the previous one whole.
import { type FileHandle, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { z } from "zod";
import { errorCode, errorText } from "../base/errors.ts";
import { BodyFiles } from "../store/bodies/files.ts";
import { refuseNewerFormat } from "../store/format.ts";
import {
  makePrivateFolder,
  PRIVATE_FILE,
  readIfPresent,
  syncFolder,
} from "../store/private-files.ts";

export class BackupError extends Error {}

const MANIFEST_FILE = "backup.json";
export const BODY_FILE = /^[\da-f]{32}$/;
const BLOCK_OR_BODY = /^[\da-f]{32,64}(?:\.draft)?$/;
const BLOCK_SIZE = 1024 * 1024;

const savedFile = z.object({
  path: z.string().refine((path) => !path.split("/").includes("..")),
  mode: z.number(),
  blocks: z.array(z.string().regex(/^[\da-f]{64}$/)),
});

/** All that a backup of any release has. */
const versioned = z.object({ format: z.number() });

const manifestSchema = versioned.extend({
  /** Of the data folder, which a restore carries over. */
  id: z.string(),
  made: z.string(),
  /** By their paths in the data folder. */
  data: z.array(savedFile),
  /** By absolute paths. */
  config: savedFile,
  named: z.array(savedFile),
});

export type SavedFile = z.output<typeof savedFile>;
export type Manifest = z.output<typeof manifestSchema>;

function digest(data: Uint8Array): string {
  return Bun.CryptoHasher.hash("sha256", data, "hex");
}

/** Up to `size`, or to the end. */
export async function* blocksOf(
  handle: FileHandle,
  size = Number.POSITIVE_INFINITY,
): AsyncGenerator<Buffer> {
  for (let position = 0; position < size; ) {
    const wanted = Math.min(BLOCK_SIZE, size - position);
    const { buffer, bytesRead } = await handle.read(
      Buffer.allocUnsafe(wanted),
      0,
      wanted,
      position,
    );
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** The file appears whole and synced, or not at all. Returns its size. */
export async function writeWhole(
  path: string,
  chunks: AsyncIterable<Buffer> | Buffer[],
): Promise<number> {
  await makePrivateFolder(dirname(path));
  const draft = `${path}.draft`;
  await rm(draft, { force: true });
  let size = 0;
  try {
    await using handle = await open(draft, "wx", PRIVATE_FILE);
    for await (const chunk of chunks) {
      await handle.writeFile(chunk);
      size += chunk.length;
    }
    await handle.sync();
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncFolder(dirname(path));
  return size;
}

export class Archive {
  readonly bodies: BodyFiles;
  writtenBytes = 0;

  constructor(readonly folder: string) {
    this.bodies = new BodyFiles(join(folder, "bodies"));
  }

  async readManifest(): Promise<Manifest | undefined> {
    const path = join(this.folder, MANIFEST_FILE);
    const text = await readIfPresent(path);
    if (text === undefined) return undefined;
    const readAs = <Shape>(schema: z.ZodType<Shape>): Shape => {
      try {
        return schema.parse(JSON.parse(text));
      } catch {
        throw new BackupError(`${path} is damaged`);
      }
    };
    refuseNewerFormat(`the backup in ${this.folder}`, readAs(versioned).format);
    return readAs(manifestSchema);
  }

  /** Writes the blocks that are missing or have gone bad, and gives the names of all. */
  async save(blocks: AsyncIterable<Buffer>, onBlock?: (size: number) => void): Promise<string[]> {
    const names: string[] = [];
    for await (const block of blocks) {
      const name = digest(block);
      const existing = await readFile(this.blockPath(name)).catch(() => undefined);
      if (!existing?.equals(block)) {
        this.writtenBytes += await writeWhole(this.blockPath(name), [block]);
      }
      names.push(name);
      onBlock?.(block.length);
    }
    return names;
  }

  async *load({ path, blocks }: SavedFile, onBlock?: () => void): AsyncGenerator<Buffer> {
    for (const name of blocks) {
      const block = await readFile(this.blockPath(name)).catch((error: unknown) => {
        throw new BackupError(`the backup of ${path} is damaged: ${errorText(error)}`);
      });
      if (digest(block) !== name) {
        throw new BackupError(
          `the backup of ${path} is damaged: ${this.blockPath(name)} has changed`,
        );
      }
      onBlock?.();
      yield block;
    }
  }

  /** Makes this the backup, and then removes what only the previous one needed. */
  async commit(manifest: Manifest, keepsBody: (file: string) => boolean): Promise<void> {
    // An interrupted run may have renamed a file without syncing its folder.
    for (const shard of [...(await this.shards("blocks")), ...(await this.shards("bodies"))]) {
      await syncFolder(shard);
    }
    await writeWhole(join(this.folder, MANIFEST_FILE), [
      Buffer.from(JSON.stringify(manifest, null, 1)),
    ]);
    const { data, config, named } = manifest;
    const needed = new Set([...data, config, ...named].flatMap(({ blocks }) => blocks));
    await this.prune("blocks", (name) => needed.has(name));
    await this.prune("bodies", keepsBody);
  }

  private blockPath(name: string): string {
    return join(this.folder, "blocks", name.slice(0, 2), name);
  }

  async shards(part: "blocks" | "bodies"): Promise<string[]> {
    const folder = join(this.folder, part);
    const entries = await readdir(folder, { withFileTypes: true }).catch((error: unknown) => {
      if (errorCode(error) === "ENOENT") return [];
      throw error;
    });
    return entries.filter((entry) => entry.isDirectory()).map(({ name }) => join(folder, name));
  }

  private async prune(
    part: "blocks" | "bodies",
    isNeeded: (name: string) => boolean,
  ): Promise<void> {
    for (const shard of await this.shards(part)) {
      for (const name of await readdir(shard)) {
        if (BLOCK_OR_BODY.test(name) && !isNeeded(name)) await rm(join(shard, name));
      }
    }
  }
}
