// The server's side of a dropped file. Any user of the machine may have made it, by any means.
import { type FileHandle, open } from "node:fs/promises";
import { join } from "node:path";
import { z } from "zod";
import { errorCode } from "../../log/logger.ts";
import { VERP_DELIMITERS } from "../../message/address.ts";
import { OPEN_WARILY } from "./folder.ts";
import { type DropEnvelope, MAX_ENVELOPE_SIZE } from "./format.ts";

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
    await open(join(folder, name), OPEN_WARILY).catch((error: unknown) => {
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
