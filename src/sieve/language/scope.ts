// A script's variables and arguments: what the compiler knows of them so far, and what `${…}` means
// inside a string (RFC 5228 §2.4.2.4, RFC 5229 §3).
import { toByteString } from "../../message/header.ts";
import { LIMITS } from "../capabilities.ts";
import { type Place, quote, ScriptError } from "./problems.ts";

export const GLOBAL_PREFIX = "global.";
const IDENTIFIER = /^[a-z_]\w*$/;

export interface Include extends Place {
  readonly location: "personal" | "global";
  readonly name: string;
  readonly optional: boolean;
  readonly once: boolean;
}

export class Scope {
  readonly extensions = new Set<string>();
  readonly includes: Include[] = [];
  /** The names of the loops around the command at hand. */
  readonly loops: (string | undefined)[] = [];
  private readonly keys = new Map<string, string>();
  private substitutions = 0;

  constructor(readonly supported: ReadonlySet<string>) {}

  need(what: string, ...extensions: readonly string[]): void {
    if (extensions.some((extension) => this.extensions.has(extension))) return;
    throw new ScriptError(`${what} needs an extension; add require "${extensions[0]}"; at the top`);
  }

  countSubstitution(): void {
    if (++this.substitutions <= LIMITS.substitutions) return;
    throw new ScriptError(`a script may have ${LIMITS.substitutions} substitutions in its strings`);
  }

  /** What a variable is stored under: its name in lower case, with `global.` if it is shared. */
  variableKey(written: string): string {
    this.need("a variable", "variables");
    const name = written.toLowerCase();
    const isGlobal = name.startsWith(GLOBAL_PREFIX);
    if (isGlobal) this.need("a global variable", "include");
    if (!IDENTIFIER.test(isGlobal ? name.slice(GLOBAL_PREFIX.length) : name)) {
      throw new ScriptError(`${quote(written)} is not a variable name`);
    }
    return this.keys.get(name) ?? this.declare(name, name);
  }

  /** RFC 6609 §3.4.1 */
  declareGlobal(written: string): void {
    const name = written.toLowerCase();
    if (!IDENTIFIER.test(name)) throw new ScriptError(`${quote(written)} is not a variable name`);
    if (this.keys.get(name) === name) {
      throw new ScriptError(
        `${quote(written)} is already used as a local variable; move global up`,
      );
    }
    this.declare(name, GLOBAL_PREFIX + name);
  }

  private declare(name: string, key: string): string {
    if (this.keys.size >= LIMITS.variables) {
      throw new ScriptError(`a script may have ${LIMITS.variables} variables`);
    }
    this.keys.set(name, key);
    return key;
  }
}

/** A constant, or text at even positions with the keys of variables between. */
export type Template = string | readonly string[];

const ENCODED = /\$\{(hex|unicode):([\da-f \t\r\n]+)\}/gi;
const REFERENCE = /\$\{(\d+|[a-z_]\w*(?:\.(?:[a-z_]\w*|\d+)){0,8})\}/i;

function encodeCodePoint(digits: string): string {
  const point = Number.parseInt(digits, 16);
  if (point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff)) {
    throw new ScriptError(`${digits.slice(0, 20)} is not a Unicode character`);
  }
  return toByteString(String.fromCodePoint(point));
}

function decodeCharacters(text: string, scope: Scope): string {
  return text.replace(ENCODED, (whole, kind: string, list: string) => {
    const numbers: string[] = [];
    for (const [digits] of list.matchAll(/[\da-f]+/gi)) {
      scope.countSubstitution();
      numbers.push(digits);
    }
    if (numbers.length === 0) return whole;
    if (kind.toLowerCase() === "unicode") return numbers.map(encodeCodePoint).join("");
    if (numbers.some((digits) => digits.length > 2)) return whole;
    return numbers.map((digits) => String.fromCharCode(Number.parseInt(digits, 16))).join("");
  });
}

function referenceKey(name: string, scope: Scope): string {
  scope.countSubstitution();
  if (!/^\d/.test(name)) return scope.variableKey(name);
  if (Number(name) > LIMITS.matchValues) {
    throw new ScriptError(`match values end at \${${LIMITS.matchValues}}`);
  }
  return String(Number(name));
}

export function compileString(written: string, scope: Scope): Template {
  const text = scope.extensions.has("encoded-character")
    ? decodeCharacters(written, scope)
    : written;
  if (!scope.extensions.has("variables")) return text;
  const pieces = text.split(REFERENCE);
  if (pieces.length === 1) return text;
  return pieces.map((piece, index) => (index % 2 ? referenceKey(piece, scope) : piece));
}

/** The arguments of one call, by the names of their parameters, as byte strings. */
export class Values {
  constructor(
    private readonly values: ReadonlyMap<string, readonly string[]>,
    readonly place: Place,
  ) {}

  has(name: string): boolean {
    return this.values.has(name);
  }

  /** Which of these tags is given. */
  choice<Name extends string>(...names: readonly Name[]): Name | undefined {
    return names.find((name) => this.has(name));
  }

  list(name: string): readonly string[] {
    return this.values.get(name) ?? [];
  }

  optional(name: string): string | undefined {
    return this.list(name)[0];
  }

  text(name: string): string {
    return this.optional(name) ?? "";
  }

  number(name: string): number | undefined {
    return this.has(name) ? Number(this.text(name)) : undefined;
  }
}
