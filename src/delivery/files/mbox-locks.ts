// Both locks that readers of an mbox may look for: fcntl(2), and a file whose name ends in .lock.
import { dlopen } from "bun:ffi";
import { lstat, rm, writeFile } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { errorCode } from "../../log/logger.ts";
import { PRIVATE_FILE } from "../../store/private-files.ts";

const WAIT_MS = 20_000;
const RETRY_MS = 50;
/** Postfix's stale_lock_time. */
const STALE_MS = 500_000;
/** From unistd.h: lock, or fail at once. */
const F_TLOCK = 2;

async function waitFor(take: () => Promise<boolean> | boolean, stop: AbortSignal): Promise<void> {
  const deadline = performance.now() + WAIT_MS;
  while (!(await take())) {
    if (performance.now() > deadline) throw new Error("it is locked by another program");
    await sleep(RETRY_MS, undefined, { signal: stop });
  }
}

/** Held until this process closes the file. */
export async function takeKernelLock(fd: number, stop: AbortSignal): Promise<void> {
  const library = process.platform === "darwin" ? "libSystem.dylib" : "libc.so.6";
  const { symbols } = dlopen(library, { lockf: { args: ["i32", "i32", "i64"], returns: "i32" } });
  await waitFor(() => symbols.lockf(fd, F_TLOCK, 0) === 0, stop);
}

/** For `await using`. In a folder that we may not write in, the kernel's lock has to do. */
export async function takeDotLock(mbox: string, stop: AbortSignal): Promise<AsyncDisposable> {
  const path = `${mbox}.lock`;
  let isOurs = false;
  await waitFor(async () => {
    try {
      await writeFile(path, "", { flag: "wx", mode: PRIVATE_FILE });
      isOurs = true;
      return true;
    } catch (error) {
      if (errorCode(error) === "EACCES") return true;
      if (errorCode(error) !== "EEXIST") throw error;
    }
    const held = await lstat(path).catch(() => undefined);
    if (held && Date.now() - held.mtimeMs > STALE_MS) await rm(path, { force: true });
    return false;
  }, stop);
  return {
    async [Symbol.asyncDispose]() {
      // The message is delivered by now, and a lock that stays behind goes stale.
      if (isOurs) await rm(path).catch(() => {});
    },
  };
}
