// Appends a message to an mbox. After any failure the file is as long as it was before.
import { constants, type FileHandle, open, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { makePrivateFolder, PRIVATE_FILE, syncFolder } from "../../store/private-files.ts";
import { takeDotLock, takeKernelLock } from "./mbox-locks.ts";

const { O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = constants;

/** What lets the next From line be found, if a crash has left the last message unfinished. */
async function missingSeparator(handle: FileHandle, size: number): Promise<string> {
  if (size === 0) return "";
  const { buffer } = await handle.read(Buffer.alloc(2), 0, 2, Math.max(0, size - 2));
  if (buffer.toString() === "\n\n") return "";
  return buffer.toString().endsWith("\n") ? "\n" : "\n\n";
}

export async function appendToMbox(
  path: string,
  content: AsyncIterable<Buffer>,
  stop: AbortSignal,
): Promise<void> {
  await makePrivateFolder(dirname(path));
  await using _ = await takeDotLock(path, stop);
  const mode = O_RDWR | O_APPEND | O_CREAT | O_NOFOLLOW | O_NONBLOCK;
  await using handle = await open(path, mode, PRIVATE_FILE);
  await takeKernelLock(handle.fd, stop);

  const file = await handle.stat();
  if (!file.isFile() || file.nlink !== 1) throw new Error("it is not a plain file with one name");
  if (file.ino !== (await stat(path)).ino) throw new Error("it was replaced meanwhile");
  try {
    await handle.appendFile(await missingSeparator(handle, file.size));
    for await (const chunk of content) {
      stop.throwIfAborted();
      await handle.appendFile(chunk);
    }
    await handle.sync();
    if (file.size === 0) await syncFolder(dirname(path));
  } catch (error) {
    await handle.truncate(file.size);
    await handle.sync();
    throw error;
  }
}
