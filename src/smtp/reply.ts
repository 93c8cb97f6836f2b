import type { Verdict } from "../message/verdict.ts";

export interface Reply {
  readonly code: number;
  /** Absent where RFC 2034 §3 leaves it out: the greeting, EHLO, and 3xx. */
  readonly status?: string;
  /** Several lines are joined by "\n". */
  readonly text: string;
  /** The connection ends after this reply. */
  readonly closes?: boolean;
  /** How often it is sent. Absent: once. */
  readonly copies?: number;
}

/** RFC 5321 §4.5.3.1.5 allows 512 bytes with the codes. */
const MAX_TEXT_LENGTH = 480;

export function reply(code: number, status: string, text: string): Reply {
  return { code, status, text };
}

export function farewell({ code, status, text }: Reply | Verdict): Reply {
  return { code, status, text, closes: true };
}

/** A client's own words may be in the text, so only printable ASCII goes out. */
export function formatReply({ code, status, text }: Reply): string {
  const lines = text.split("\n");
  return lines
    .map((line, index) => {
      const separator = index === lines.length - 1 ? " " : "-";
      const safe = line.replace(/[^ -~]/gu, "?").slice(0, MAX_TEXT_LENGTH);
      return `${code}${separator}${status ? `${status} ` : ""}${safe}\r\n`;
    })
    .join("");
}

/** Ends a command early, from wherever in its parsing the fault is found. */
export class CommandError extends Error {
  readonly reply: Reply;

  constructor(code: number, status: string, text: string) {
    super(text);
    this.reply = reply(code, status, text);
  }
}
