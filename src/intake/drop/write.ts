// The user's side of the drop folder.
import { open, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { errorCode } from "../../log/logger.ts";
import { syncFolder } from "../../store/private-files.ts";
import { type DropEnvelope, MAX_ENVELOPE_SIZE } from "./format.ts";

const FILE_MODE = 0o640;
/** A cron job may write for days. The server removes a draft only if it stops changing. */
const TOUCH_EVERY_MS = 3_600_000;

export class DropTooLarge extends Error {}

/** Resolves once the mail is synced. Otherwise it leaves nothing that the server would take. */
export async function dropMail(
  folder: string,
  envelope: DropEnvelope,
  content: AsyncIterable<Buffer> | Iterable<Buffer>,
  maxSize: number,
): Promise<void> {
  const id = crypto.randomUUID();
  const name = `${id}.mail`;
  const firstLine = Buffer.from(`${JSON.stringify({ name, ...envelope })}\n`);
  if (firstLine.length > MAX_ENVELOPE_SIZE) throw new DropTooLarge("there are too many recipients");

  const draft = join(folder, `${id}.draft`);
  await using handle = await open(draft, "wx", FILE_MODE);
  const touch = (): Promise<void> => handle.utimes(new Date(), new Date()).catch(() => {});
  const touching = setInterval(touch, TOUCH_EVERY_MS);
  try {
    await handle.chmod(FILE_MODE);
    await handle.appendFile(firstLine);
    let size = 0;
    for await (const chunk of content) {
      size += chunk.length;
      if (size > maxSize) throw new DropTooLarge(`the message is larger than ${maxSize} bytes`);
      await handle.appendFile(chunk);
    }
    await handle.sync();
    await rename(draft, join(folder, name));
    await syncFolder(folder).catch((error: unknown) => {
      if (errorCode(error) !== "EACCES") throw error;
      // A user cannot open the folder to sync it. ext4, XFS, Btrfs and F2FS commit a file's new
      // name when the file itself is synced.
      return handle.sync();
    });
  } finally {
    clearInterval(touching);
    await rm(draft, { force: true });
  }
}
