// The grammar of RFC 5228 §8.2, which knows no command by name.
import { TimeSlice } from "../../base/time-slice.ts";
import { Lexer, type Token } from "./lexer.ts";
import { Fault, type Place } from "./problems.ts";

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

  private expected(what: string): Fault {
    const { kind, text } = this.token;
    const other = kind === "string" ? "a string" : `"${text.slice(0, 80)}"`;
    const found = kind === "end" ? "the end of the script" : other;
    return new Fault(`expected ${what}, but found ${found}`, this.token);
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
      throw new Fault(`blocks and tests may be nested ${MAX_NESTING} deep`, this.token);
    }
    if (++this.calls > MAX_CALLS) {
      throw new Fault(`a script may have ${MAX_CALLS} commands and tests`, this.token);
    }
    const { text: name, line, column } = this.advance();
    const given: Argument[] = [];
    for (let next = await this.argument(); next; next = await this.argument()) {
      if (given.push(next) > MAX_ARGUMENTS) throw new Fault(`too many arguments for ${name}`, next);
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

/** Throws a Fault at the first syntax error. */
export async function parse(source: string): Promise<Node[]> {
  return new Parser(new Lexer(source)).script();
}
