// Mailbox names on the wire: modified UTF-7 (RFC 3501 §5.1.3), and the patterns of LIST. Everywhere
// else names are Unicode.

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

/** A separator at the end only says that more levels may follow (RFC 3501 §6.3.3). */
export function trimSeparator(name: string): string {
  return name.replace(/\/$/, "");
}

export function levelsAbove(name: string): string[] {
  return Array.from(name.matchAll(/\//g), ({ index }) => name.slice(0, index));
}

/**
 * Whether a name matches a LIST pattern, where "*" stands for anything and "%" for anything but "/"
 * (RFC 3501 §6.3.8). It never backtracks, so no pattern can make it slow.
 */
export function matchesPattern(pattern: string, name: string): boolean {
  if (pattern === "*") return true;
  // At each length: whether the pattern so far matches that much of the name.
  const reached = new Uint8Array(name.length + 1);
  reached[0] = 1;
  for (const symbol of pattern.split("")) {
    if (symbol === "*" || symbol === "%") {
      for (let at = 0; at < name.length; at++) {
        if (reached[at] && (symbol === "*" || name[at] !== "/")) reached[at + 1] = 1;
      }
      continue;
    }
    for (let at = name.length; at > 0; at--) {
      reached[at] = reached[at - 1] && name[at - 1] === symbol ? 1 : 0;
    }
    reached[0] = 0;
    if (!reached.includes(1)) return false;
  }
  return reached[name.length] === 1;
}
