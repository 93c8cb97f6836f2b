// The argument of MAIL and RCPT (RFC 5321 §4.1.2).
import { CommandError } from "./reply.ts";

export interface PathArgument {
  /** Without angle brackets or source route. */
  readonly path: string;
  /** By upper-case name. A keyword without a value has an empty one. */
  readonly parameters: ReadonlyMap<string, string>;
}

// Real senders leave out the brackets, or put a space before them.
const PATH = /^\s*(?:<((?:"(?:[^"\\]|\\.)*"|[^">])*)>|([^\s<>]+))(?:\s+(.*))?$/s;
// A source route is dropped unread, so it cannot steer mail (RFC 5321 §3.6.1).
const SOURCE_ROUTE = /^@(?:\[[^\]]*\]|[^:"[])*:(?=.)/;

export function parsePathArgument(argument: string, keyword: "FROM" | "TO"): PathArgument {
  const colon = argument.indexOf(":");
  const hasKeyword = argument.slice(0, Math.max(0, colon)).trim().toUpperCase() === keyword;
  const match = hasKeyword ? PATH.exec(argument.slice(colon + 1)) : null;
  if (!match) {
    const verb = keyword === "FROM" ? "MAIL" : "RCPT";
    throw new CommandError(501, "5.5.4", `Syntax: ${verb} ${keyword}:<address>`);
  }

  const [, bracketed, bare, rest = ""] = match;
  const parameters = new Map<string, string>();
  for (const word of rest.split(/[ \t]+/).filter(Boolean)) {
    const [written = "", ...value] = word.split("=");
    const name = written.toUpperCase();
    if (parameters.has(name)) throw new CommandError(501, "5.5.4", `${name} is given twice`);
    parameters.set(name, value.join("="));
  }
  return { path: (bracketed ?? bare ?? "").trim().replace(SOURCE_ROUTE, ""), parameters };
}

export function allowOnly(parameters: ReadonlyMap<string, string>, known: readonly string[]): void {
  const unknown = [...parameters.keys()].find((name) => !known.includes(name));
  if (unknown !== undefined) throw new CommandError(555, "5.5.4", `Unsupported option: ${unknown}`);
}

/** The parameter's value if it is given. One that does not match `form` ends the command. */
export function readParameter(
  parameters: ReadonlyMap<string, string>,
  name: string,
  form: RegExp,
): string | undefined {
  const value = parameters.get(name);
  if (value === undefined || form.test(value)) return value;
  throw new CommandError(501, "5.5.4", `Bad ${name} parameter`);
}
