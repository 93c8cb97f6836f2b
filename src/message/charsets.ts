// Turns copies of a message's bytes into text. Bytes that make no sense become U+FFFD.
import { isUtf8 } from "node:buffer";

export interface CharsetDecoder {
  write(chunk: Buffer): string;
  end(): string;
}

/** Names that mailers use and TextDecoder does not know, or, for ASCII, reads as Windows-1252. */
const ALIASES: ReadonlyMap<string, string> = new Map([
  ["us-ascii", "utf-8"],
  ["ascii", "utf-8"],
  ["cp932", "shift_jis"],
  ["cp936", "gbk"],
  ["cp949", "euc-kr"],
  ["cp950", "big5"],
  ["cp874", "windows-874"],
  ["latin-1", "iso-8859-1"],
]);

const BASE64_DIGITS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

/** RFC 2152. Exchange writes its delivery reports in it. */
class Utf7Decoder implements CharsetDecoder {
  private state: "direct" | "after-plus" | "shifted" = "direct";
  private bits = 0;
  private bitCount = 0;

  write(chunk: Buffer): string {
    let text = "";
    for (const character of chunk.toString("latin1")) text += this.decode(character);
    return text;
  }

  end(): string {
    return "";
  }

  private decode(character: string): string {
    const { state } = this;
    if (state === "direct") {
      if (character !== "+") return character;
      this.state = "after-plus";
      this.bitCount = 0;
      return "";
    }
    const digit = BASE64_DIGITS.indexOf(character);
    this.state = digit < 0 ? "direct" : "shifted";
    if (character === "-") return state === "after-plus" ? "+" : "";
    if (digit < 0) return character;
    this.bits = (this.bits << 6) | digit;
    this.bitCount += 6;
    if (this.bitCount < 16) return "";
    this.bitCount -= 16;
    return String.fromCharCode((this.bits >>> this.bitCount) & 0xffff);
  }
}

/** Undefined for a charset that is not known. */
export function findCharsetDecoder(charset: string): CharsetDecoder | undefined {
  const name = charset.trim().toLowerCase();
  if (name === "utf-7" || name === "unicode-1-1-utf-7") return new Utf7Decoder();
  try {
    const decoder = new TextDecoder((ALIASES.get(name) ?? name) as Bun.Encoding);
    return {
      write: (chunk) => decoder.decode(chunk, { stream: true }),
      end: () => decoder.decode(),
    };
  } catch {
    return undefined;
  }
}

/** Reads a missing or unknown charset as UTF-8, which keeps at least its ASCII. */
export function createCharsetDecoder(charset = "utf-8"): CharsetDecoder {
  return findCharsetDecoder(charset) ?? createCharsetDecoder();
}

export function decodeText(bytes: Buffer, charset: string): string {
  const decoder = createCharsetDecoder(charset);
  return decoder.write(bytes) + decoder.end();
}

/** For a byte string that names no charset: UTF-8 if it can be, else Windows-1252. */
export function decodeUnlabelled(text: string): string {
  if (!/[\x80-\xff]/.test(text)) return text;
  const bytes = Buffer.from(text, "latin1");
  return isUtf8(bytes) ? bytes.toString("utf8") : decodeText(bytes, "windows-1252");
}
