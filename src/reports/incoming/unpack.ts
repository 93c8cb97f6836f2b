// Takes a report out of its gzip or zip. What comes out is counted, never what the archive claims.
import { promisify } from "node:util";
import { gunzip, inflateRaw } from "node:zlib";
import { errorCode } from "../../log/logger.ts";

export const MAX_REPORT_BYTES = 10 * 1024 * 1024;

const ZIP_END = Buffer.from("PK\x05\x06", "latin1");
const STORED = 0;
const DEFLATED = 8;
const MAX_ZIP_ENTRIES = 10;
const BOUNDED = { maxOutputLength: MAX_REPORT_BYTES };

/** The first file that may be a report. Only the directory is sure to have its size (APPNOTE §4.3). */
async function unzip(zip: Buffer): Promise<Buffer> {
  const end = zip.lastIndexOf(ZIP_END);
  if (end < 0) throw new Error("its end is missing");
  const entries = Math.min(zip.readUInt16LE(end + 10), MAX_ZIP_ENTRIES);
  for (let index = 0, at = zip.readUInt32LE(end + 16); index < entries; index++) {
    const nameEnd = at + 46 + zip.readUInt16LE(at + 28);
    if (/\.(?:xml|json)$/i.test(zip.toString("latin1", at + 46, nameEnd)) || entries === 1) {
      const [method, header] = [zip.readUInt16LE(at + 10), zip.readUInt32LE(at + 42)];
      const start = header + 30 + zip.readUInt16LE(header + 26) + zip.readUInt16LE(header + 28);
      const packed = zip.subarray(start, start + zip.readUInt32LE(at + 20));
      if (method === STORED) return packed;
      if (method === DEFLATED) return promisify(inflateRaw)(packed, BOUNDED);
      throw new Error("it is packed in an unknown way");
    }
    at = nameEnd + zip.readUInt16LE(at + 30) + zip.readUInt16LE(at + 32);
  }
  throw new Error("it holds no .xml or .json file");
}

/** Goes by the bytes, because reporters get the type and the name wrong. Unpacks one layer. */
export async function unpack(bytes: Buffer): Promise<Buffer> {
  const start = bytes.toString("latin1", 0, 2);
  try {
    if (start === "\x1f\x8b") return await promisify(gunzip)(bytes, BOUNDED);
    return start === "PK" ? await unzip(bytes) : bytes;
  } catch (cause) {
    const isBomb = errorCode(cause) === "ERR_BUFFER_TOO_LARGE";
    const problem = isBomb
      ? `unpacks to more than ${MAX_REPORT_BYTES} bytes`
      : "cannot be unpacked";
    throw new Error(`the archive ${problem}`, { cause });
  }
}
