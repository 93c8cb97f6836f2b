// Netstrings: `5:hello,`
import type { Connection } from "./connection.ts";

export class NetstringError extends Error {}

export function netstring(text: string): Buffer {
  return Buffer.from(`${Buffer.byteLength(text)}:${text},`);
}

export async function readNetstring(connection: Connection, maxLength: number): Promise<string> {
  let digits = "";
  for (;;) {
    const character = (await connection.readExactly(1)).toString("latin1");
    if (character === ":" && digits) break;
    digits += character;
    if (!/^\d{1,9}$/.test(digits)) throw new NetstringError("expected a netstring");
  }
  const length = Number(digits);
  if (length > maxLength) throw new NetstringError(`a netstring is over ${maxLength} bytes long`);
  const bytes = await connection.readExactly(length + 1);
  if (bytes.toString("latin1", length) !== ",") throw new NetstringError("expected a netstring");
  return bytes.toString("utf8", 0, length);
}
