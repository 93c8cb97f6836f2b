// Reading another server's replies (RFC 5321 §4.2).
import { type Connection, ConnectionError } from "../../net/connection.ts";

export interface Reply {
  readonly code: number;
  /** Without the code, and without control characters. */
  readonly lines: readonly string[];
}

/** §4.5.3.1.5 allows 512 bytes, and real servers go beyond. */
const MAX_LINE_LENGTH = 4096;
const MAX_LINES = 200;

export function isPositive({ code }: Reply): boolean {
  return code < 300;
}

/** The time-out is for the whole reply, so that a line now and then cannot stretch it. */
export async function readReply(connection: Connection, timeoutMs: number): Promise<Reply> {
  const deadline = performance.now() + timeoutMs;
  const lines: string[] = [];
  while (lines.length < MAX_LINES) {
    connection.timeoutMs = Math.max(1, deadline - performance.now());
    const line = (await connection.readLine(MAX_LINE_LENGTH)).toString();
    const [, code, separator, text = ""] = /^([2-5]\d\d)(?:([ \t-])(.*))?$/s.exec(line) ?? [];
    // The line itself stays out of the error: it could be the echo of a login.
    if (!code) throw new ConnectionError("closed", "the reply is not SMTP");
    lines.push(text.replace(/[\x00-\x1f\x7f-\x9f]/g, " ").trim());
    if (separator !== "-") return { code: Number(code), lines };
  }
  throw new ConnectionError("closed", `the reply has more than ${MAX_LINES} lines`);
}

/** The enhanced status code (RFC 2034), or the vaguest one of the reply's class. */
export function statusOf({ code, lines }: Reply): string {
  const replyClass = String(code).charAt(0);
  const status = /^\d\.\d{1,3}\.\d{1,3}(?= |$)/.exec(lines[0] ?? "")?.[0];
  return status?.startsWith(replyClass) ? status : `${replyClass}.0.0`;
}
