// The tokens and the grammar of a script (RFC 5228 §8). No command is known here by name.
import { TimeSlice } from "../../base/time-slice.ts";
import { fromByteString } from "../../message/header.ts";
import { LineEndRepair } from "../../message/line-ends.ts";
import { type Place, ScriptError } from "./problems.ts";

export interface Token extends Place {
  readonly kind: "word" | "tag" | "number" | "string" | "mark" | "end";
  /** Words and tags are in lower case, and numbers are multiplied out. */
  readonly text: string;
}

const BLANK_OR_COMMENT = /[ \t\r\n]+|#[^\n]*\n?/y;
const TEXT_START = /text:[ \t]*(?:#[^\n]*|\r)?\n/iy;
const TEXT_END = /(?<=\n)\.(?:\r?\n|$)/g;
const WORD = /:?[a-z_]\w*/iy;
const NUMBER = /(\d+)([kmg]?)/iy;
const UNITS: Readonly<Record<string, number>> = { k: 2 ** 10, m: 2 ** 20, g: 2 ** 30 };

function withCrlf(text: string): string {
  if (!text.includes("\n")) return text;
  return new LineEndRepair().repair(Buffer.from(text, "latin1")).toString("latin1");
}

class Lexer {
  private offset = 0;
  private line = 1;
  private lineStart = 0;

  constructor(private readonly source: string) {}

  next(): Token {
    this.skipBlanks();
    const place = this.place();
    const [kind, text] = this.read();
    return { kind, text, ...place };
  }

  private place(): Place {
    return { line: this.line, column: this.offset - this.lineStart };
  }

  private advanceTo(end: number): void {
    for (; this.offset < end; this.offset++) {
      if (this.source[this.offset] !== "\n") continue;
      this.line++;
      this.lineStart = this.offset + 1;
    }
  }

  private take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = this.offset;
    const match = pattern.exec(this.source);
    if (match) this.advanceTo(pattern.lastIndex);
    return match;
  }

  private skipBlanks(): void {
    for (;;) {
      if (this.take(BLANK_OR_COMMENT)) continue;
      if (!this.source.startsWith("/*", this.offset)) return;
      const end = this.source.indexOf("*/", this.offset + 2);
      if (end < 0) throw new ScriptError("this comment is never closed; add */", this.place());
      this.advanceTo(end + 2);
    }
  }

  private read(): [Token["kind"], string] {
    const place = this.place();
    const character = this.source[this.offset];
    if (character === undefined) return ["end", ""];
    if (character === '"') return ["string", this.readQuoted()];
    if (this.take(TEXT_START)) return ["string", this.readLines(place)];

    const word = this.take(WORD)?.[0].toLowerCase();
    if (word) return [character === ":" ? "tag" : "word", word];
    const [, digits, unit = ""] = this.take(NUMBER) ?? [];
    if (digits) {
      const value = Number(digits) * (UNITS[unit.toLowerCase()] ?? 1);
      if (value > 2 ** 64) throw new ScriptError("this number is too large", place);
      return ["number", String(value)];
    }
    if (!"[](){},;".includes(character)) {
      const [shown] = fromByteString(this.source.slice(this.offset, this.offset + 4));
      const advice = /['“”„‘’]/.test(shown ?? "") ? '; strings stand in straight " quotes' : "";
      throw new ScriptError(`unexpected character ${JSON.stringify(shown)}${advice}`, place);
    }
    this.offset++;
    return ["mark", character];
  }

  private readQuoted(): string {
    const { source, offset } = this;
    let end = offset + 1;
    while (end < source.length && source[end] !== '"') end += source[end] === "\\" ? 2 : 1;
    if (end >= source.length)
      throw new ScriptError('this string is never closed; add "', this.place());
    this.advanceTo(end + 1);
    return withCrlf(source.slice(offset + 1, end).replace(/\\(.)/gs, "$1"));
  }

  private readLines(start: Place): string {
    const { source, offset } = this;
    TEXT_END.lastIndex = offset;
    const end = TEXT_END.exec(source);
    if (!end) throw new ScriptError("this text is never closed; add a line with only a dot", start);
    this.advanceTo(TEXT_END.lastIndex);
    return withCrlf(source.slice(offset, end.index).replace(/(?<![^\n])\.\./g, "."));
  }
}

export interface Argument extends Place {
  readonly kind: "tag" | "number" | "string" | "list";
  readonly texts: readonly string[];
}

/** A command or a test. */
export interface Node extends Place {
  readonly name: string;
  readonly arguments: readonly Argument[];
  readonly tests: readonly Node[];
  readonly hasTestList: boolean;
  readonly block?: readonly Node[];
}

const MAX_NESTING = 64;
/** Each takes about a kilobyte of memory while it is compiled, however short its text. */
const MAX_CALLS = 30_000;
/** More than any command takes. */
const MAX_ARGUMENTS = 50;

class Parser {
  private token: Token;
  private calls = 0;
  private readonly slice = new TimeSlice();

  constructor(private readonly lexer: Lexer) {
    this.token = lexer.next();
  }

  async script(): Promise<Node[]> {
    const commands = await this.commands(0);
    if (this.token.kind !== "end") throw this.expected("a command");
    return commands;
  }

  private advance(): Token {
    const { token } = this;
    this.token = this.lexer.next();
    return token;
  }

  private accept(mark: string): boolean {
    const found = this.token.kind === "mark" && this.token.text === mark;
    if (found) this.advance();
    return found;
  }

  private expected(what: string): ScriptError {
    const { kind, text } = this.token;
    const other = kind === "string" ? "a string" : `"${text.slice(0, 80)}"`;
    const found = kind === "end" ? "the end of the script" : other;
    return new ScriptError(`expected ${what}, but found ${found}`, this.token);
  }

  private async commands(depth: number): Promise<Node[]> {
    const commands: Node[] = [];
    while (this.token.kind === "word") commands.push(await this.command(depth));
    return commands;
  }

  private async command(depth: number): Promise<Node> {
    const node = await this.call(depth);
    if (this.accept(";")) return node;
    const opening = this.token;
    if (!this.accept("{")) throw this.expected(`";" or a block to end ${node.name}`);
    const block = await this.commands(depth + 1);
    if (this.accept("}")) return { ...node, block };
    throw this.expected(`a command, or "}" to close the block of line ${opening.line}`);
  }

  private async call(depth: number): Promise<Node> {
    if (this.token.kind !== "word") throw this.expected("a test");
    if (depth > MAX_NESTING) {
      throw new ScriptError(`blocks and tests may be nested ${MAX_NESTING} deep`, this.token);
    }
    if (++this.calls > MAX_CALLS) {
      throw new ScriptError(`a script may have ${MAX_CALLS} commands and tests`, this.token);
    }
    const { text: name, line, column } = this.advance();
    const given: Argument[] = [];
    for (let next = await this.argument(); next; next = await this.argument()) {
      if (given.push(next) > MAX_ARGUMENTS)
        throw new ScriptError(`too many arguments for ${name}`, next);
    }

    const tests: Node[] = [];
    const hasTestList = this.accept("(");
    if (hasTestList || this.token.kind === "word") tests.push(await this.call(depth + 1));
    while (hasTestList && this.accept(",")) tests.push(await this.call(depth + 1));
    if (hasTestList && !this.accept(")")) throw this.expected('"," or ")"');
    return { name, line, column, arguments: given, tests, hasTestList };
  }

  private async argument(): Promise<Argument | undefined> {
    if (this.slice.isOver) await this.slice.pass();
    const { kind, line, column } = this.token;
    if (kind === "tag" || kind === "number" || kind === "string") {
      return { kind, line, column, texts: [this.advance().text] };
    }
    if (!this.accept("[")) return undefined;
    const texts: string[] = [];
    do {
      if (this.slice.isOver) await this.slice.pass();
      if (this.token.kind !== "string") throw this.expected("a string");
      texts.push(this.advance().text);
    } while (this.accept(","));
    if (!this.accept("]")) throw this.expected('"," or "]"');
    return { kind: "list", line, column, texts };
  }
}

/** Throws a ScriptError at the first syntax error. */
export async function parse(source: string): Promise<Node[]> {
  return new Parser(new Lexer(source)).script();
}
