// Writes one message to a maildir or an mbox, in a process of its own.
import { dlopen } from "bun:ffi";
import { randomBytes } from "node:crypto";
import { createReadStream } from "node:fs";
import {
  constants,
  type FileHandle,
  lstat,
  open,
  rename,
  rm,
  stat,
  writeFile,
} from "node:fs/promises";
import { hostname } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { errorCode, errorText } from "../base/errors.ts";
import { makePrivateFolder, PRIVATE_FILE, syncFolder } from "../store/private-files.ts";
import type { Identity } from "./process.ts";

function uniqueName(): string {
  const host = hostname().replace(/[^\w.-]/g, "_");
  const seconds = Math.floor(Date.now() / 1000);
  return `${seconds}.P${process.pid}R${randomBytes(8).toString("hex")}.${host}`;
}

/** The message appears in new/ whole and synced, or not at all. */
export async function addToMaildir(folder: string, content: AsyncIterable<Buffer>): Promise<void> {
  for (const name of ["tmp", "new", "cur"]) await makePrivateFolder(join(folder, name));
  const name = uniqueName();
  const draft = join(folder, "tmp", name);
  try {
    await using handle = await open(draft, "wx", PRIVATE_FILE);
    for await (const chunk of content) await handle.appendFile(chunk);
    await handle.sync();
    await rename(draft, join(folder, "new", name));
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
  await syncFolder(join(folder, "new"));
}

// Both locks that readers of an mbox may look for: fcntl(2), and a file whose name ends in .lock.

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
async function takeKernelLock(fd: number, stop: AbortSignal): Promise<void> {
  const library = process.platform === "darwin" ? "libSystem.dylib" : "libc.so.6";
  const { symbols } = dlopen(library, { lockf: { args: ["i32", "i32", "i64"], returns: "i32" } });
  await waitFor(() => symbols.lockf(fd, F_TLOCK, 0) === 0, stop);
}

/** For `await using`. In a folder that we may not write in, the kernel's lock has to do. */
async function takeDotLock(mbox: string, stop: AbortSignal): Promise<AsyncDisposable> {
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

const { O_APPEND, O_CREAT, O_NOFOLLOW, O_NONBLOCK, O_RDWR } = constants;

/** What lets the next From line be found, if a crash has left the last message unfinished. */
async function missingSeparator(handle: FileHandle, size: number): Promise<string> {
  if (size === 0) return "";
  const { buffer } = await handle.read(Buffer.alloc(2), 0, 2, Math.max(0, size - 2));
  if (buffer.toString() === "\n\n") return "";
  return buffer.toString().endsWith("\n") ? "\n" : "\n\n";
}

/** After any failure the file is as long as it was before. */
async function appendToMbox(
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

// The process that writes one message, from its standard input, to a maildir or an mbox. It is a
// process because only that can be another user, or hold a kernel lock against the rest of us.

export interface WriteOrder {
  readonly format: "maildir" | "mbox";
  readonly path: string;
  /** Taken on only once the program is loaded, which that user may have no right to read. */
  readonly identity?: Identity;
}

const EX_TEMPFAIL = 75;

/** Returns the exit code, and prints the reason of a failure. */
export async function runWriter(order: string): Promise<number> {
  const stop = new AbortController();
  process.on("SIGTERM", () => stop.abort());
  // A limit on file size must fail the write, not end the process before it has undone it.
  process.on("SIGXFSZ", () => {});
  try {
    const { format, path, identity } = JSON.parse(order) as WriteOrder;
    if (identity) {
      process.setgroups?.([identity.gid]);
      process.setgid?.(identity.gid);
      process.setuid?.(identity.uid);
    }
    if (process.getuid?.() === 0) throw new Error("mail is never written as root");
    // Bun reports an error when it is asked to close standard input.
    const content = createReadStream("", { fd: 0, autoClose: false });
    if (format === "maildir") await addToMaildir(path, content);
    else await appendToMbox(path, content, stop.signal);
    return 0;
  } catch (error) {
    await Bun.write(Bun.stdout, errorCode(error) ?? errorText(error));
    return EX_TEMPFAIL;
  }
}
