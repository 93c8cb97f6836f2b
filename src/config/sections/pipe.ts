// The macros and flags of pipe(8), as far as the config has to know them.
import { parsed } from "../values.ts";

/** An argument with one of these is repeated for each recipient. */
export const RECIPIENT_MACROS = [
  "recipient",
  "original_recipient",
  "user",
  "extension",
  "mailbox",
  "domain",
] as const;

export const MESSAGE_MACROS = [
  "sender",
  "nexthop",
  "queue_id",
  "size",
  "client_address",
  "client_helo",
  "client_hostname",
  "client_port",
  "client_protocol",
  "sasl_method",
  "sasl_sender",
  "sasl_username",
] as const;

/** `${name}`, `$(name)` and `$name`; `$$` is a dollar sign. */
export const MACRO = /\$(?:\{([^}]*)\}|\(([^)]*)\)|(\w+)|\$)/g;

export function macrosIn(argument: string): string[] {
  return [...argument.matchAll(MACRO)].flatMap((match) => match[1] ?? match[2] ?? match[3] ?? []);
}

export function pipeArgumentProblem(argument: string): string | undefined {
  if (argument.includes("\0")) return "expected text without a NUL character";
  const known: readonly string[] = [...RECIPIENT_MACROS, ...MESSAGE_MACROS];
  const unknown = macrosIn(argument).find((name) => !known.includes(name));
  if (unknown === undefined) return undefined;
  return `expected $$ for a dollar sign, or in place of "${unknown}" one of ${known.join(", ")}`;
}

/** Whom a command runs as, or a file is written as. */
export const systemUser = parsed(
  'a system user other than root, as "user" or "user:group"',
  (text) =>
    /^[\w.$-]{1,64}(?::[\w.-]{1,64})?$/.test(text) && !/(?:^|:)(?:root|0+)(?::|$)/.test(text)
      ? text
      : undefined,
);

export const pipeFlags = parsed('some of the flags "BDFORXhqu.>"', (text) =>
  /^[BDFORXhqu.>]*$/.test(text) ? text : undefined,
);
