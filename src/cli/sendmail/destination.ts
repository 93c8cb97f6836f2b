// Finds the drop folder, and explains why mail could not be left there.
import { existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { systemReason } from "../../config/text-file.ts";
import {
  type DropEnvelope,
  DropTooLarge,
  dropFolderFor,
  dropMail,
  prepareDropFolder,
  readSizeLimit,
} from "../../intake/drop/folder.ts";
import { errorCode } from "../../log/logger.ts";
import { CommandError } from "../command.ts";

/** Until a server has published its own: the default of `smtp.max_message_size`. */
const USUAL_SIZE_LIMIT = 50 * 1024 * 1024;

export interface Destination {
  readonly maxSize: number;
  drop(envelope: DropEnvelope, content: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<void>;
}

/** Before the server's first start. Only if it is ours to make, or the server could not use it. */
async function makeIfOurs(folder: string, configFile: string): Promise<void> {
  if (existsSync(folder) || !existsSync(configFile)) return;
  const isOurs = (path: string): boolean => statSync(path).uid === process.getuid?.();
  if (isOurs(configFile) && isOurs(dirname(folder))) await prepareDropFolder(folder);
}

export async function findDestination(configFile: string): Promise<Destination> {
  const folder = dropFolderFor(configFile);
  await makeIfOurs(folder, configFile).catch(() => {});
  const maxSize = (await readSizeLimit(folder)) ?? USUAL_SIZE_LIMIT;

  function explain(error: unknown): never {
    if (error instanceof DropTooLarge) {
      throw new CommandError("dataError", `sendmail: ${error.message}`);
    }
    if (!errorCode(error)) throw error;
    const advice =
      errorCode(error) === "ENOENT"
        ? `; the server makes it when it starts with ${configFile}, and -C names another config`
        : "";
    const problem = `cannot leave mail in ${folder}: ${systemReason(error)}${advice}`;
    throw new CommandError("temporary", `sendmail: ${problem}`);
  }

  return {
    maxSize,
    drop: (envelope, content) => dropMail(folder, envelope, content, maxSize).catch(explain),
  };
}
