// The body hash of RFC 6376 §3.4.3 and §3.4.4, in constant memory. It stands in for mailauth's,
// which keeps an unfinished line and scans it again with every chunk.
const TAB = 0x09;
const LF = 0x0a;
const CR = 0x0d;
const SPACE = 0x20;

const CRLF = Buffer.from("\r\n");

/** Takes a body whose every LF follows a CR. The public members are those that mailauth uses. */
export class BodyHash {
  canonicalizedLength = 0;

  private hasher: Bun.CryptoHasher;
  /** The state before the latest run of line ends, to go back to if the body ends with them. */
  private afterText: { hasher: Bun.CryptoHasher; length: number };
  // Held back, because what follows decides whether they count.
  private heldBlank = false;
  private heldCr = false;

  constructor(
    private readonly relaxed: boolean,
    algorithm: "sha1" | "sha256",
    /** The `l=` tag. */
    private readonly limit = Number.POSITIVE_INFINITY,
  ) {
    this.hasher = new Bun.CryptoHasher(algorithm);
    this.afterText = { hasher: this.hasher.copy(), length: 0 };
  }

  get bodyHashedBytes(): number {
    return Math.min(this.limit, this.canonicalizedLength);
  }

  update(chunk: Buffer): void {
    const lines = this.canonicalizeLines(chunk);
    let end = lines.length;
    while (lines[end - 1] === LF) end -= 2;
    if (end > 0) {
      this.take(lines.subarray(0, end));
      this.afterText = { hasher: this.hasher.copy(), length: this.canonicalizedLength };
    }
    this.take(lines.subarray(end));
  }

  digest(): string {
    // A CR at the very end is text, which the line end after it brings out.
    if (this.heldCr) this.update(CRLF);
    this.hasher = this.afterText.hasher;
    this.canonicalizedLength = this.afterText.length;
    if (!this.relaxed || this.canonicalizedLength > 0) this.take(CRLF);
    return this.hasher.digest("base64");
  }

  /** For a relaxed hash: what `digest` would give if the body ended with the last whole line. */
  digestSoFar(): string {
    const { hasher, length } = this.afterText;
    return hasher
      .copy()
      .update(length > 0 ? CRLF : "")
      .digest("base64");
  }

  // mailauth calls these two to report where the MIME structure starts, which we have no use for.
  setContentType(): void {}
  getMimeStructureStart(): void {}

  /** The result never splits a CRLF. */
  private canonicalizeLines(chunk: Buffer): Buffer {
    const { relaxed } = this;
    const output = Buffer.allocUnsafe(chunk.length + 2);
    let { heldBlank, heldCr } = this;
    let length = 0;
    for (let at = 0; at < chunk.length; at++) {
      const byte = chunk[at] as number;
      if (byte === LF) {
        output[length++] = CR;
        output[length++] = LF;
        heldBlank = false;
        heldCr = false;
        continue;
      }
      const isBlank = relaxed && (byte === SPACE || byte === TAB);
      const isText = !isBlank && byte !== CR;
      if (heldBlank && (heldCr || isText)) {
        output[length++] = SPACE;
        heldBlank = false;
      }
      if (heldCr) output[length++] = CR;
      if (isText) output[length++] = byte;
      heldBlank ||= isBlank;
      heldCr = byte === CR;
    }
    this.heldBlank = heldBlank;
    this.heldCr = heldCr;
    return output.subarray(0, length);
  }

  private take(bytes: Buffer): void {
    this.hasher.update(bytes.subarray(0, Math.max(0, this.limit - this.canonicalizedLength)));
    this.canonicalizedLength += bytes.length;
  }
}
