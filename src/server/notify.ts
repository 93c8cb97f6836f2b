// What the server tells other processes: systemd that it is ready and alive (sd_notify(3)), and a
// command how its reload went, since a signal carries no answer.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { errorText } from "../base/errors.ts";
import type { Logger } from "../log/logger.ts";
import { PRIVATE_FILE } from "../store/private-files.ts";

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0x80000;
const MSG_DONTWAIT = 0x40;

interface Supervisor extends Disposable {
  stopping(): void;
}

/** A `sockaddr_un`. A name that starts with `@` is in the abstract namespace. */
function socketAddress(name: string): Buffer {
  const address = Buffer.from(`\0\0${name.replace(/^@/, "\0")}`);
  address.writeUInt16LE(AF_UNIX);
  return address;
}

interface NotifySocket extends Disposable {
  /** False if nothing listens. */
  send(state: string): boolean;
}

/** Undefined unless systemd started us. Bun has no Unix datagram sockets, so the C library is called. */
export async function openNotifySocket(): Promise<NotifySocket | undefined> {
  const name = process.env.NOTIFY_SOCKET;
  if (!name) return undefined;
  const { dlopen } = await import("bun:ffi");
  const { symbols: libc } = dlopen("libc.so.6", {
    socket: { args: ["int", "int", "int"], returns: "int" },
    sendto: { args: ["int", "ptr", "usize", "int", "ptr", "u32"], returns: "i64" },
    close: { args: ["int"], returns: "int" },
  });
  const socket = libc.socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  const address = socketAddress(name);
  const send = (state: string): boolean =>
    libc.sendto(socket, Buffer.from(state), state.length, MSG_DONTWAIT, address, address.length) >
    0;
  return { send, [Symbol.dispose]: () => void libc.close(socket) };
}

async function sayReady(): Promise<Supervisor | undefined> {
  const socket = await openNotifySocket();
  if (!socket) return undefined;
  const { send } = socket;
  if (!send("READY=1")) throw new Error(`nothing listens on ${process.env.NOTIFY_SOCKET}`);

  // From the event loop, so that one that hangs is restarted.
  const limitMs = Number(process.env.WATCHDOG_USEC) / 1000;
  const watchdog = limitMs > 0 ? setInterval(send, limitMs / 3, "WATCHDOG=1") : undefined;
  return {
    stopping: () => void send("STOPPING=1"),
    [Symbol.dispose](): void {
      clearInterval(watchdog);
      socket[Symbol.dispose]();
    },
  };
}

/** Says that we are ready, if systemd started us. Never throws. */
export async function reportToSystemd(log: Logger): Promise<Supervisor | undefined> {
  return sayReady().catch((error: unknown) => {
    log.warn({ error: errorText(error) }, "cannot report to systemd");
    return undefined;
  });
}

const RESULT_FILE = "server.reload";

interface ReloadResult {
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
