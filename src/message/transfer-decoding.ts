// Undoes a Content-Transfer-Encoding (RFC 2045 §6) as it streams. Broken input is never an error,
// and the result does not depend on where the stream is split.

export interface TransferDecoder {
  write(chunk: Buffer): Buffer;
  end(): Buffer;
}

/** An escaped byte, a soft line break, or blanks that pad a line's end (RFC 2045 §6.7). */
const QUOTED_PRINTABLE = /=([\da-f]{2})|=[ \t]{0,76}\r?\n|[ \t]{1,76}(?=\r?\n)/gi;
const UNFINISHED_ESCAPE = /(?:=[\da-f]|=[ \t]{0,76}\r?|[ \t]{1,76}\r?)$/i;
const LONGEST_ESCAPE = 78;

export function decodeQuotedPrintable(text: string): Buffer {
  const decoded = text.replace(QUOTED_PRINTABLE, (_, hex?: string) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : "",
  );
  return Buffer.from(decoded, "latin1");
}

class QuotedPrintableDecoder implements TransferDecoder {
  private held = "";

  write(chunk: Buffer): Buffer {
    const text = this.held + chunk.toString("latin1");
    this.held = UNFINISHED_ESCAPE.exec(text.slice(-LONGEST_ESCAPE))?.[0] ?? "";
    return decodeQuotedPrintable(text.slice(0, text.length - this.held.length));
  }

  end(): Buffer {
    // A last "=" is a soft line break whose line end went to the boundary.
    return Buffer.from(this.held === "=" ? "" : this.held, "latin1");
  }
}

class Base64Decoder implements TransferDecoder {
  private held = "";

  write(chunk: Buffer): Buffer {
    const text = this.held + chunk.toString("latin1").replace(/[^A-Za-z\d+/=]+/g, "");
    // Some mailers pad in the middle, and go on.
    const runs = text.split(/=+/);
    const open = runs.pop() ?? "";
    const whole = open.length - (open.length % 4);
    this.held = open.slice(whole);
    return Buffer.concat([...runs, open.slice(0, whole)].map((run) => Buffer.from(run, "base64")));
  }

  end(): Buffer {
    return Buffer.from(this.held, "base64");
  }
}

/** `encoding` is in lower case. One that is not known leaves the bytes as they are. */
export function createTransferDecoder(encoding: string): TransferDecoder {
  if (encoding === "base64") return new Base64Decoder();
  if (encoding === "quoted-printable") return new QuotedPrintableDecoder();
  return { write: (chunk) => chunk, end: () => Buffer.alloc(0) };
}
