// How the last reload went, for the command that asked for it. A signal carries no answer.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { PRIVATE_FILE } from "../store/private-files.ts";

const RESULT_FILE = "server.reload";

export interface ReloadResult {
  /** In milliseconds since 1970, before the config was read. */
  readonly beganAt: number;
  readonly error?: string;
}

/** Never throws: a reload stands even on a full disk. */
export async function writeReloadResult(dataDir: string, result: ReloadResult): Promise<void> {
  const text = `${JSON.stringify(result)}\n`;
  await writeFile(join(dataDir, RESULT_FILE), text, { mode: PRIVATE_FILE }).catch(() => {});
}

/** Undefined while there is none, or only half of one. */
export function readReloadResult(dataDir: string): Promise<ReloadResult | undefined> {
  return readFile(join(dataDir, RESULT_FILE), "utf8")
    .then((text): ReloadResult => JSON.parse(text))
    .catch(() => undefined);
}
