// Files that only the service's user may read, and that survive a power cut once written.
import { link, mkdir, open, readFile, rm } from "node:fs/promises";
import { dirname } from "node:path";
import { errorCode } from "../log/logger.ts";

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

async function readIfPresent(path: string): Promise<string | undefined> {
  try {
    return await readFile(path, "utf8");
  } catch (error) {
    if (errorCode(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** The file appears whole or not at all. If two processes race, both get the winner's text. */
export async function readOrCreatePrivateFile(
  path: string,
  make: () => Promise<string> | string,
): Promise<string> {
  const existing = await readIfPresent(path);
  if (existing !== undefined) return existing;

  await makePrivateFolder(dirname(path));
  const draft = `${path}.${crypto.randomUUID()}.tmp`;
  try {
    await using handle = await open(draft, "wx", PRIVATE_FILE);
    await handle.writeFile(await make());
    await handle.sync();
    await link(draft, path);
  } catch (error) {
    if (errorCode(error) !== "EEXIST") throw error;
  } finally {
    await rm(draft, { force: true });
  }
  await syncFolder(dirname(path));
  return readFile(path, "utf8");
}
