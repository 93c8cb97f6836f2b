// The folder where local users leave mail for the server, with no privilege of their own.
//
// Anyone may add a file to it, but not list it. It is sticky, so only a file's owner and the server
// can replace or remove the file. Files inherit the folder's group, which lets the server read them.

import { constants } from "node:fs";
import { type FileHandle, lstat, mkdir, open, readdir, rename, rm, stat } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { z } from "zod";
import { errorCode } from "../../base/errors.ts";
import { VERP_DELIMITERS } from "../../message/address.ts";
import type { MessageDsn, NotifyCondition } from "../../message/dsn-parameters.ts";
import { syncFolder } from "../../store/private-files.ts";

// A dropped file is one line of JSON, the envelope, and then the message with CRLF line ends.

export const DROPPED_NAME = /^[\da-f-]{36}\.mail$/;
const MAX_ENVELOPE_SIZE = 1024 * 1024;

/** Addresses may lack a domain: only the server knows which one they get. */
export interface DropEnvelope extends MessageDsn {
  /** Empty for the null sender. */
  readonly sender: string;
  /** The From field's address, if the message has none and the sender is null. */
  readonly login: string;
  readonly fullName?: string;
  readonly recipients: readonly string[];
  readonly notify?: readonly NotifyCondition[];
  readonly verp?: string;
  /** Nothing is delivered: the sender is told where the mail would go. */
  readonly verify?: boolean;
}

export const SYSTEM_CONFIG = "/etc/pillarbox/config.toml";
const SYSTEM_FOLDER = "/var/spool/pillarbox";

export const FOLDER_MODE = 0o3733;
export const SIZE_LIMIT_FILE = "max_message_size";
/** Opening a link fails, and opening a FIFO does not wait. */
export const OPEN_UNTRUSTED = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

/** It follows from the config's path alone, as a user may not be allowed to read the file. */
export function dropFolderFor(configFile: string): string {
  const file = resolve(configFile);
  return file === SYSTEM_CONFIG ? SYSTEM_FOLDER : join(dirname(file), "drop");
}

export function belongsInDropFolder(name: string): boolean {
  return name === SIZE_LIMIT_FILE || /\.(?:mail|draft)$/.test(name);
}

/** Makes the folder, or gives an empty one its mode. One that holds other things is left alone. */
export async function prepareDropFolder(folder: string): Promise<void> {
  if (!(await lstat(folder).catch(() => undefined))) {
    await mkdir(folder, { mode: 0o700 });
    await syncFolder(dirname(folder));
  }
  await using handle = await open(folder, constants.O_RDONLY | constants.O_DIRECTORY);
  const { uid, mode } = await handle.stat();
  const self = process.getuid?.();
  // Whoever owns it can read what is dropped, and whoever owns a link can point it anywhere.
  const linkOwner = (await lstat(folder)).uid;
  if (uid !== self || (linkOwner !== self && linkOwner !== 0)) {
    throw new Error(`it must belong to the server's user, uid ${self}`);
  }
  if ((mode & 0o7777) === FOLDER_MODE) return;
  if (!(await readdir(folder)).every(belongsInDropFolder)) throw new Error("it holds other files");
  await handle.chmod(FOLDER_MODE);
}

/** The limit that the server last had. A file that a user put in its place is not believed. */
export async function readSizeLimit(folder: string): Promise<number | undefined> {
  try {
    await using handle = await open(join(folder, SIZE_LIMIT_FILE), OPEN_UNTRUSTED);
    if ((await handle.stat()).uid !== (await stat(folder)).uid) return undefined;
    return Number(await handle.readFile("utf8")) || undefined;
  } catch {
    return undefined;
  }
}

/** Lets `sendmail` refuse at once what the server would. */
export async function publishSizeLimit(folder: string, limit: number): Promise<void> {
  if ((await readSizeLimit(folder)) === limit) return;
  const draft = join(folder, `${crypto.randomUUID()}.draft`);
  await using handle = await open(draft, "wx");
  try {
    await handle.writeFile(`${limit}\n`);
    await handle.chmod(0o644);
    await rename(draft, join(folder, SIZE_LIMIT_FILE));
  } finally {
    await rm(draft, { force: true });
  }
}

// The user's side of the drop folder.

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

// The server's side of a dropped file. Any user of the machine may have made it, by any means.

const CHUNK_SIZE = 256 * 1024;

const address = z.string().max(1000);
const envelopeSchema = z.object({
  name: z.string(),
  sender: address,
  login: address,
  fullName: z.string().max(1000).optional(),
  recipients: z.array(address).min(1),
  notify: z
    .array(z.enum(["SUCCESS", "FAILURE", "DELAY"]))
    .max(3)
    .optional(),
  ret: z.enum(["FULL", "HDRS"]).optional(),
  envelopeId: z
    .string()
    .regex(/^(?:[!-*,-<>-~]|\+[2-7][\dA-F]){1,100}$/)
    .optional(),
  verp: z.string().regex(VERP_DELIMITERS).optional(),
  verify: z.boolean().optional(),
});

/** `sendmail` did not write this. */
export class NotMail extends Error {}

export interface Dropped extends AsyncDisposable {
  readonly name: string;
  /** The file's owner, which is the one thing here that its writer could not choose. */
  readonly uid: number;
  readonly envelope: DropEnvelope;
  /** Of the message, as it was when the file was opened. No more is ever read. */
  readonly size: number;
  content(maxSize?: number): AsyncGenerator<Buffer>;
}

async function* readRange(handle: FileHandle, start: number, end: number): AsyncGenerator<Buffer> {
  for (let at = start; at < end; ) {
    const buffer = Buffer.alloc(Math.min(CHUNK_SIZE, end - at));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, at);
    if (bytesRead === 0) throw new Error("the file was cut short while it was read");
    at += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

function parseEnvelope(line: Buffer, name: string): DropEnvelope {
  try {
    const envelope = envelopeSchema.parse(JSON.parse(line.toString()));
    // So no file that was written for another purpose can be moved or linked here and be sent.
    if (envelope.name === name) return envelope;
  } catch {}
  throw new NotMail("it has no valid envelope");
}

export async function openDropped(folder: string, name: string): Promise<Dropped> {
  await using stack = new AsyncDisposableStack();
  const handle = stack.use(
    await open(join(folder, name), OPEN_UNTRUSTED).catch((error: unknown) => {
      const isLinkOrSocket = errorCode(error) === "ELOOP" || errorCode(error) === "ENXIO";
      throw isLinkOrSocket ? new NotMail("it is not a plain file") : error;
    }),
  );
  const status = await handle.stat();
  if (!status.isFile()) throw new NotMail("it is not a plain file");

  const chunks: Buffer[] = [];
  for await (const chunk of readRange(handle, 0, Math.min(status.size, MAX_ENVELOPE_SIZE))) {
    chunks.push(chunk);
    if (chunk.includes("\n")) break;
  }
  const head = Buffer.concat(chunks);
  const start = head.indexOf("\n") + 1;
  const envelope = parseEnvelope(head.subarray(0, start), name);
  const size = status.size - start;
  const opened = stack.move();
  return {
    name,
    uid: status.uid,
    envelope,
    size,
    content: (maxSize = size) => readRange(handle, start, start + Math.min(size, maxSize)),
    [Symbol.asyncDispose]: () => opened.disposeAsync(),
  };
}
