// The programs that deliveries run, and the users that they run as.
import { addAbortListener } from "node:events";
import { type FileHandle, open, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "../log/logger.ts";

/** Whom commands run as, and files are written as. It is never root. */
export interface Identity {
  readonly uid: number;
  readonly gid: number;
}

async function findEntry(file: string, nameOrId: string): Promise<string[] | undefined> {
  const entries = (await readFile(file, "utf8")).split("\n").map((line) => line.split(":"));
  return entries.find(([name, , id]) => name === nameOrId || id === nameOrId);
}

/** Reads `user` or `user:group`, by name or by number, in the system at `root`. */
export async function findIdentity(setting: string, root = "/"): Promise<Identity> {
  const [user = "", group] = setting.split(":");
  const [, , uid = user, ownGid] = (await findEntry(join(root, "etc/passwd"), user)) ?? [];
  const gid =
    group === undefined
      ? ownGid
      : ((await findEntry(join(root, "etc/group"), group))?.[2] ?? group);
  if (![uid, gid].every((id) => /^\d{1,9}$/.test(id ?? ""))) {
    throw new Error(`${setting} is not in /etc/passwd and /etc/group; expected a name or UID:GID`);
  }
  const identity = { uid: Number(uid), gid: Number(gid) };
  if (identity.uid === 0 || identity.gid === 0) throw new Error(`${setting} has root's rights`);
  return identity;
}

/** Undefined means as the server itself, which is all that it can do unless it is root. */
export async function chooseIdentity(
  setting: string | undefined,
  log: Logger,
): Promise<Identity | undefined> {
  if (process.getuid?.() !== 0) {
    if (setting) log.debug({ user: setting }, "not root, so delivering as the server's own user");
    return undefined;
  }
  if (setting) return findIdentity(setting);
  throw new Error("the server runs as root, so the transport needs a user");
}

/** What starts this program again, whether it is compiled or run from its source. */
export function ownCommand(...words: string[]): string[] {
  const source = typeof COMPILED === "undefined" ? [join(import.meta.dir, "../main.ts")] : [];
  return [process.execPath, ...source, ...words];
}

// Runs a program on a message. It gets none of our environment, sockets or open files.

export interface Run {
  readonly command: readonly string[];
  readonly input: AsyncIterable<Buffer>;
  /** A private folder, where the input is kept meanwhile. */
  readonly spoolFolder: string;
  readonly identity?: Identity;
  readonly directory?: string;
  readonly environment?: Readonly<Record<string, string>>;
  readonly timeoutMs: number;
  readonly abandon: AbortSignal;
  /** How it is ended early. */
  readonly killSignal?: "SIGTERM";
}

export interface ProcessExit {
  /** Null if a signal ended it. */
  readonly exitCode: number | null;
  readonly signal: string | number | null;
  readonly timedOut: boolean;
  /** The start of what it printed, on one line. */
  readonly output: string;
}

export const COMMAND_PATH = "/usr/local/bin:/usr/bin:/bin";

const MAX_OUTPUT_BYTES = 500;
/** A program that it left in the background may keep the output open for ever. */
const OUTPUT_GRACE_MS = 500;
const KILL_GRACE_MS = 5000;

/**
 * A file without a name. Unlike with a pipe, the program can never take half a message for a whole
 * one, whatever becomes of the server. Others may read it only so that /dev/stdin works.
 */
async function spool(folder: string, input: AsyncIterable<Buffer>): Promise<FileHandle> {
  const path = join(folder, `input-${crypto.randomUUID()}.tmp`);
  await using writing = await open(path, "wx");
  const reading = await open(path, "r").finally(() => rm(path));
  try {
    await writing.chmod(0o444);
    for await (const chunk of input) await writing.appendFile(chunk);
    return reading;
  } catch (error) {
    await reading.close();
    throw error;
  }
}

/** Reads to the end, so that a talkative program is never held up, but keeps only the start. */
async function readStart(stream: ReadableStream<Uint8Array>, stop: AbortSignal): Promise<string> {
  const reader = stream.getReader();
  using _ = addAbortListener(stop, () => void reader.cancel().catch(() => {}));
  let output = Buffer.alloc(0);
  for (;;) {
    const { value } = await reader.read().catch(() => ({ value: undefined }));
    if (!value) return output.toString("utf8", 0, MAX_OUTPUT_BYTES);
    if (output.length < MAX_OUTPUT_BYTES) output = Buffer.concat([output, value]);
    // Endless output must not starve the event loop.
    else await sleep(0);
  }
}

function killGroup(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-pid, signal);
  } catch {
    // It has just ended by itself.
  }
}

/** Throws if the program could not be started. */
export async function runProgram(run: Run): Promise<ProcessExit> {
  await using input = await spool(run.spoolFolder, run.input);
  run.abandon.throwIfAborted();
  const child = Bun.spawn([...run.command], {
    ...run.identity,
    cwd: run.directory ?? "/",
    env: { PATH: COMMAND_PATH, LANG: "C", ...run.environment },
    stdio: [input.fd, "pipe", "pipe"],
    // A group of its own, so that what it starts is killed with it.
    detached: true,
  });
  const stopReading = new AbortController();
  const outputs = Promise.all(
    [child.stdout, child.stderr].map((stream) => readStart(stream, stopReading.signal)),
  );

  let timedOut = false;
  const timers: Timer[] = [];
  const kill = (): void => {
    killGroup(child.pid, run.killSignal ?? "SIGKILL");
    timers.push(setTimeout(() => killGroup(child.pid, "SIGKILL"), KILL_GRACE_MS));
  };
  const timeOut = (): void => {
    timedOut = true;
    kill();
  };
  timers.push(setTimeout(timeOut, run.timeoutMs));
  const listening = addAbortListener(run.abandon, kill);
  await child.exited;
  listening[Symbol.dispose]();
  for (const timer of timers) clearTimeout(timer);

  const grace = setTimeout(() => stopReading.abort(), OUTPUT_GRACE_MS);
  const printed = (await outputs).join(" ");
  clearTimeout(grace);
  const output = printed
    .replace(/[\x00-\x20\x7f-\x9f]+/g, " ")
    .trim()
    .slice(0, MAX_OUTPUT_BYTES);
  return { exitCode: child.exitCode, signal: child.signalCode, timedOut, output };
}
