// Files that only the service's user may read, and that survive a power cut once written.
import { link, mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { errorCode } from "../base/errors.ts";

export const PRIVATE_FILE = 0o600;
export const PRIVATE_FOLDER = 0o700;

/** A new file is safe only once the folder that names it is synced too. */
export async function syncFolder(folder: string): Promise<void> {
  await using handle = await open(folder, "r");
  await handle.sync();
}

export async function makePrivateFolder(folder: string): Promise<void> {
  const firstMade = await mkdir(folder, { recursive: true, mode: PRIVATE_FOLDER });
  if (firstMade === undefined) return;
  for (let made = folder; made.length >= firstMade.length; made = dirname(made)) {
    await syncFolder(dirname(made));
  }
}

/** A folder that is not there has no names. */
export async function listFolder(folder: string): Promise<string[]> {
  try {
    return await readdir(folder);
  } catch (error) {
    if (errorCode(error) === "ENOENT" || errorCode(error) === "ENOTDIR") return [];
    throw error;
  }
}

export async function readIfPresent(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, "utf8");
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** Writes and syncs a draft, which `place` then gives the name `path`. */
async function writeAndPlace(path: string, text: string, place: typeof link): Promise<void> {
  await makePrivateFolder(dirname(path));
  const draft = `${path}.${crypto.randomUUID()}.tmp`;
  try {
    await using handle = await open(draft, "wx", PRIVATE_FILE);
    await handle.writeFile(text);
    await handle.sync();
    await place(draft, path);
  } catch (error) {
    if (errorCode(error) !== "EEXIST") throw error;
  } finally {
    await rm(draft, { force: true });
  }
  await syncFolder(dirname(path));
}

export function replacePrivateFile(path: string, text: string): Promise<void> {
  return writeAndPlace(path, text, rename);
}

/** The file appears whole or not at all. If two processes race, both get the winner's text. */
export async function readOrCreatePrivateFile(
  path: string,
  make: () => Promise<string> | string,
): Promise<string> {
  const existing = await readIfPresent(path);
  if (existing !== undefined) return existing;
  await writeAndPlace(path, await make(), link);
  return readFile(path, "utf8");
}
