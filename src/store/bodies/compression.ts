// Bodies at rest are zstd frames (RFC 8878) with checksums, so damage is noticed when they are read.
import { promisify } from "node:util";
import { constants, zstdCompress, zstdCompressSync } from "node:zlib";
import { errorText } from "../../log/logger.ts";
import { StoreError } from "../errors.ts";

/** Bun's own functions cannot add the checksum, though they verify it. */
const OPTIONS = {
  params: { [constants.ZSTD_c_compressionLevel]: 3, [constants.ZSTD_c_checksumFlag]: 1 },
};
const MIN_SAVED_SHARE = 0.1;

const compressOffThread = promisify(zstdCompress);

function damaged(cause: string): StoreError {
  return new StoreError("unavailable", `a stored body is damaged: ${cause}`);
}

function requireSize(data: Buffer, size: number): Buffer {
  if (data.length !== size) throw damaged(`${data.length} bytes in place of ${size}`);
  return data;
}

/** For the store's Worker. What comes back shorter than it went in is compressed. */
export function packInline(data: Uint8Array): Uint8Array {
  const packed = zstdCompressSync(data, OPTIONS);
  return packed.length < data.length * (1 - MIN_SAVED_SHARE) ? packed : data;
}

/** On the event loop, since a body this small takes less time than a trip to another thread. */
export function unpackInline(data: Uint8Array, size: number): Buffer {
  if (data.length === size) return Buffer.from(data.buffer, data.byteOffset, size);
  let unpacked: Buffer;
  try {
    unpacked = Bun.zstdDecompressSync(data);
  } catch (error) {
    throw damaged(errorText(error));
  }
  return requireSize(unpacked, size);
}

export function packFrame(data: Uint8Array): Promise<Buffer> {
  return compressOffThread(data, OPTIONS);
}

export async function unpackFrame(frame: Uint8Array, size: number): Promise<Buffer> {
  const unpacked = await Bun.zstdDecompress(frame).catch((error: unknown) => {
    throw damaged(errorText(error));
  });
  return requireSize(unpacked, size);
}
