// Mailbox names on the wire: modified UTF-7 (RFC 3501 §5.1.3). Everywhere else they are Unicode.

export function encodeMailboxName(name: string): string {
  return name.replace(/&|[^\x20-\x7e]+/g, (run) => {
    if (run === "&") return "&-";
    const base64 = Buffer.from(run, "utf16le").swap16().toString("base64");
    return `&${base64.replaceAll("=", "").replaceAll("/", ",")}-`;
  });
}

/** Undefined unless `text` is the one way to write a name, so that no mailbox has two. */
export function decodeMailboxName(text: string): string | undefined {
  const name = text.replace(/&([A-Za-z\d+,]*)-/g, (_, base64: string) => {
    if (base64 === "") return "&";
    const bytes = Buffer.from(base64.replaceAll(",", "/"), "base64");
    const pairs = bytes.subarray(0, bytes.length - (bytes.length % 2));
    return pairs.swap16().toString("utf16le");
  });
  return name.isWellFormed() && encodeMailboxName(name) === text ? name : undefined;
}

/** INBOX alone is the same in any letter case (RFC 3501 §5.1). */
export function normalizeInbox(name: string): string {
  return name.replace(/^inbox(?=\/|$)/i, "INBOX");
}
