// What the server writes (RFC 5804 §4).
import { toByteString } from "../message/header.ts";

export interface Reply {
  readonly status: "OK" | "NO" | "BYE";
  readonly text: string;
  /** A byte string, without its parentheses. */
  readonly code?: string;
  /** Byte strings that go before the status. */
  readonly lines?: readonly string[];
}

const MAX_QUOTED_BYTES = 1024;

export function ok(text: string, lines?: readonly string[]): Reply {
  return { status: "OK", text, lines };
}

export function no(text: string, code?: string): Reply {
  return { status: "NO", text, code };
}

export function bye(text: string, code?: string): Reply {
  return { status: "BYE", text, code };
}

/** Ends a command early. */
export class Refusal extends Error {
  constructor(readonly reply: Reply) {
    super(reply.text);
  }
}

export function formatLiteral(bytes: string): string {
  return `{${bytes.length}}\r\n${bytes}`;
}

export function formatString(bytes: string): string {
  const escaped = bytes.replace(/["\\]/g, "\\$&");
  const fits = escaped.length <= MAX_QUOTED_BYTES && !/[\0\r\n]/.test(bytes);
  return fits ? `"${escaped}"` : formatLiteral(bytes);
}

export function formatReply({ status, text, code, lines = [] }: Reply): Buffer {
  const last = [status, code && `(${code})`, formatString(toByteString(text))].filter(Boolean);
  return Buffer.from(`${[...lines, last.join(" ")].join("\r\n")}\r\n`, "latin1");
}
