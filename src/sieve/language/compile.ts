// Checks a parsed script against the definitions of its commands.

import { TimeSlice } from "../../base/time-slice.ts";
import { didYouMean } from "../../config/problems.ts";
import { EXTENSIONS } from "../capabilities.ts";
import { DEFINITIONS } from "../commands/table.ts";
import { bindArguments } from "./bind.ts";
import type { Call, Definition, Definitions, Script } from "./definition.ts";
import { type Node, parse } from "./parser.ts";
import { CompileError, Fault, type Problem } from "./problems.ts";
import { Scope } from "./scope.ts";
import { Values } from "./values.ts";

/** The commands and extensions that a script may use. */
export interface Dialect {
  readonly definitions: Definitions;
  readonly extensions: readonly string[];
}

export const STANDARD: Dialect = { definitions: DEFINITIONS, extensions: EXTENSIONS };

const MAX_PROBLEMS = 20;

// Most calls have no arguments, no tests or no block, and a large script has very many calls.
const NO_VALUES: Call["values"] = new Map();
const NO_CALLS: readonly Call[] = [];

function constantResult(name: string, tests: readonly Call[]): boolean | undefined {
  if (name === "true" || name === "false") return name === "true";
  const results = tests.map(({ constant }) => constant);
  if (name === "not") return results[0] === undefined ? undefined : !results[0];
  if (name !== "allof" && name !== "anyof") return undefined;
  const decisive = name === "anyof";
  if (results.includes(decisive)) return decisive;
  return results.includes(undefined) ? undefined : !decisive;
}

function constantsIn(values: Call["values"]): Map<string, string[]> {
  const constants = new Map<string, string[]>();
  for (const [name, templates] of values) {
    const texts = templates.filter((template) => typeof template === "string");
    constants.set(name, texts);
  }
  return constants;
}

function checkShape(node: Node, { tests, block }: Definition): void {
  const [first] = node.tests;
  if (!tests && first) {
    throw new Fault(`${node.name} takes no test; is a ";" or "," missing before this?`, first);
  }
  if (tests === "one" && (!first || node.hasTestList)) {
    throw new Fault(`${node.name} needs one test, without parentheses`);
  }
  if (tests === "list" && !node.hasTestList) {
    throw new Fault(`${node.name} needs a list of tests in parentheses`);
  }
  if (block && !node.block) throw new Fault(`${node.name} needs a block in { }`);
  if (!block && node.block) throw new Fault(`${node.name} takes no block; end it with ";"`);
}

class Compiler {
  readonly problems: Problem[] = [];
  readonly scope: Scope;
  private mayRequire = true;
  private readonly slice = new TimeSlice();

  constructor(private readonly dialect: Dialect) {
    this.scope = new Scope(new Set(dialect.extensions));
  }

  async block(nodes: readonly Node[]): Promise<Call[]> {
    const calls: Call[] = [];
    let previous = "";
    for (const node of nodes) {
      if (this.problems.length >= MAX_PROBLEMS) break;
      const continues = node.name === "elsif" || node.name === "else";
      try {
        if (continues && previous !== "if" && previous !== "elsif") {
          throw new Fault(`${node.name} must follow an if or elsif block`);
        }
        if (node.name !== "require") this.mayRequire = false;
        else if (!this.mayRequire) throw new Fault("require must stand before all other commands");
        const call = await this.call(node, "run");
        const last = calls.at(-1);
        if (!continues) calls.push(call);
        else if (last?.alternatives) last.alternatives.push(call);
        else if (last) last.alternatives = [call];
      } catch (error) {
        if (!(error instanceof Fault)) throw error;
        const { line, column } = error.place ?? node;
        this.problems.push({ line, column, text: error.message });
      }
      previous = node.name;
    }
    return calls;
  }

  private find(name: string, role: "run" | "test"): Definition {
    const { definitions } = this.dialect;
    const [wanted, other] = role === "run" ? ["command", "test"] : ["test", "command"];
    const definition = Object.hasOwn(definitions, name) ? definitions[name] : undefined;
    if (!definition) {
      throw new Fault(`unknown ${wanted} ${name}${didYouMean(name, Object.keys(definitions))}`);
    }
    if (!(role in definition)) throw new Fault(`${name} is a ${other}, not a ${wanted}`);
    if (definition.extensions) this.scope.need(name, ...definition.extensions);
    return definition;
  }

  private async call(node: Node, role: "run" | "test"): Promise<Call> {
    if (this.slice.isOver) await this.slice.pass();
    try {
      return await this.compileCall(node, this.find(node.name, role));
    } catch (error) {
      if (error instanceof Fault) error.place ??= node;
      throw error;
    }
  }

  private async compileCall(node: Node, definition: Definition): Promise<Call> {
    const { name, line, column } = node;
    checkShape(node, definition);
    const bound = bindArguments(node, definition.parameters ?? {}, this.scope);
    const values = bound.size > 0 ? bound : NO_VALUES;
    const known = new Values(constantsIn(values), node);
    await definition.check?.(known, this.scope);
    if (name === "ihave") {
      const has = known.list("capabilities").every((wanted) => this.mayEnable(wanted));
      for (const wanted of has ? known.list("capabilities") : []) this.scope.extensions.add(wanted);
      return this.call({ ...node, name: String(has), arguments: [] }, "test");
    }

    const tests = node.tests.length > 0 ? await this.tests(node) : NO_CALLS;
    // What can never run is not checked: it may use extensions that we lack (RFC 5463 §4).
    const isDead = tests[0]?.constant === false;
    if (name === "foreverypart") this.scope.loops.push(known.optional(":name"));
    const block = node.block && !isDead ? await this.block(node.block) : NO_CALLS;
    if (name === "foreverypart") this.scope.loops.pop();
    const constant = constantResult(name, tests);
    return { name, line, column, definition, values, tests, block, constant };
  }

  /** RFC 5463 §4: not those that change how a script is read. */
  private mayEnable(extension: string): boolean {
    const changesSyntax = extension === "variables" || extension === "encoded-character";
    return this.scope.supported.has(extension) && !changesSyntax;
  }

  private async tests(node: Node): Promise<Call[]> {
    const tests: Call[] = [];
    for (const child of node.tests) {
      const test = await this.call(child, "test");
      tests.push(test);
      if (test.constant === (node.name === "anyof")) break;
    }
    return tests;
  }
}

/** `source` is a byte string. Throws a CompileError. */
export async function compile(name: string, source: string, dialect = STANDARD): Promise<Script> {
  let nodes: Node[];
  try {
    nodes = await parse(source.replace(/^\xef\xbb\xbf/, ""));
  } catch (error) {
    if (!(error instanceof Fault && error.place)) throw error;
    const { line, column } = error.place;
    throw new CompileError(name, source, [{ line, column, text: error.message }]);
  }
  const compiler = new Compiler(dialect);
  const commands = await compiler.block(nodes);
  const { extensions, includes } = compiler.scope;
  if (extensions.has("extracttext") && !extensions.has("foreverypart")) {
    compiler.problems.push({
      line: 1,
      column: 0,
      text: 'extracttext needs require "foreverypart";',
    });
  }
  if (compiler.problems.length > 0) throw new CompileError(name, source, compiler.problems);
  return { name, extensions, commands, includes };
}
