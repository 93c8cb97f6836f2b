import { parse, TomlError } from "smol-toml";
import type { PlacedProblem } from "../problems.ts";
import type { Table } from "./keys.ts";
import { outline } from "./outline.ts";

export interface Reading {
  readonly problems: PlacedProblem[];
  /** The text with each faulty line made harmless. Absent if the rest cannot be trusted. */
  readonly valid?: { readonly text: string; readonly document: Table };
}

const MAX_SYNTAX_PROBLEMS = 20;
const KEY_AND_EQUALS = /^[ \t]*(?:[\w.\- \t]|"[^"]*"|'[^']*')+=/;
const GOES_ON = /"""|'''|[,[{]\s*(?:#.*)?$/;

const HINTS: [RegExp, string][] = [
  [/^[^#]*[\u2018\u2019\u201c\u201d]/, 'use straight quotes (") in place of curly ones'],
  [/^[^#"']*[\u00a0\u200b\u202f\u3000\ufeff]/, "the line has a no-break or invisible space"],
  [/^[^="'#]*@/, 'an address as a name needs quotes, as in [users."alice@example.org"]'],
  [/^[^=]*=[\s[]*(?!true\b|false\b)[^\s"'[{]/, "text needs quotes around it"],
  [/^[^=]*=\s*"[^"]*\\/, "a backslash needs single quotes around the text"],
  [/^\s*[^\s="'[][^=]*$/, "expected name = value, or # before a comment"],
];

function tryParse(text: string): Table | TomlError {
  try {
    return parse(text);
  } catch (error) {
    if (error instanceof TomlError) return error;
    throw error;
  }
}

function describe(error: TomlError, line: string): string {
  // The rest of the library's message quotes the file.
  const cause = (error.message.split("\n")[0] ?? "").replace("Invalid TOML document: ", "");
  if (cause.includes("redefine")) return "is given twice; expected each key and table once";
  const hint = HINTS.find(([pattern]) => pattern.test(line))?.[1];
  return `not valid TOML at column ${error.column}: ${cause}${hint ? `; ${hint}` : ""}`;
}

/** Reads on past a faulty `key = value` line, so that one run shows the other errors too. */
export function readToml(text: string): Reading {
  const lines = text.split("\n");
  const problems: PlacedProblem[] = [];
  while (problems.length < MAX_SYNTAX_PROBLEMS) {
    const current = lines.join("\n");
    const result = tryParse(current);
    if (!(result instanceof TomlError)) {
      return { problems, valid: { text: current, document: result } };
    }

    const index = result.line - 1;
    const line = lines[index] ?? "";
    const above = lines.slice(0, index).join("\n");
    const start = KEY_AND_EQUALS.exec(line)?.[0];
    const standIn = `${start} false`;
    const isPair = start !== undefined && !(tryParse(standIn) instanceof TomlError);
    const isKnownPair = isPair && !(tryParse(above) instanceof TomlError);
    const key = isKnownPair ? (outline(`${above}\n${standIn}`).at(-1)?.key ?? []) : [];
    problems.push({ line: result.line, key, message: describe(result, line) });
    if (!isKnownPair || GOES_ON.test(line)) break;
    const isRepeat = tryParse(`${above}\n${standIn}`) instanceof TomlError;
    lines[index] = isRepeat ? "" : standIn;
  }
  return { problems };
}
