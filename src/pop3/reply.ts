/** All text is a byte string, and never holds what the client sent. */
export interface Reply {
  readonly ok: boolean;
  /** May begin with a response code in brackets (RFC 2449 §8). */
  readonly text: string;
  /** The rest of a multi-line reply: neither dot-stuffed nor ended yet. */
  readonly content?: AsyncIterable<Buffer>;
}

const LINES_PER_CHUNK = 1000;

export function ok(text: string): Reply {
  return { ok: true, text };
}

export function error(text: string): Reply {
  return { ok: false, text };
}

async function* inChunks(lines: Iterable<string>): AsyncGenerator<Buffer> {
  let pending: string[] = [];
  for (const line of lines) {
    if (pending.push(`${line}\r\n`) < LINES_PER_CHUNK) continue;
    yield Buffer.from(pending.join(""), "latin1");
    pending = [];
  }
  yield Buffer.from(pending.join(""), "latin1");
}

export function listing(text: string, lines: Iterable<string>): Reply {
  return { ok: true, text, content: inChunks(lines) };
}

/** Ends the command in hand with `-ERR` and this message. */
export class CommandError extends Error {}
