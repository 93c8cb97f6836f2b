import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { readTextFile } from "../../config/text-file.ts";

const MAX_SETTINGS_BYTES = 4 * 1024 * 1024;
const MAX_TABLE_BYTES = 64 * 1024 * 1024;

export async function readSettingsFile(path: string): Promise<string> {
  return (await readTextFile(path, MAX_SETTINGS_BYTES)).text;
}

export async function readListFile(path: string): Promise<string> {
  return (await readTextFile(path, MAX_TABLE_BYTES)).text;
}

/** An absolute path. If `folder` is a copy of `usualFolder`, its own files count. */
export function locateFile(path: string, folder: string, usualFolder: string): string {
  if (!path.startsWith(`${usualFolder}/`)) return resolve(folder, path);
  const copy = join(folder, path.slice(usualFolder.length));
  return existsSync(copy) ? copy : path;
}
