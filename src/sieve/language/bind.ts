// Fits the arguments of a call to the parameters of its definition.
import { didYouMean } from "../../config/problems.ts";
import { LIMITS } from "../limits.ts";
import type { Parameter, Parameters } from "./definition.ts";
import type { Argument, Node } from "./parser.ts";
import { Fault, type Place } from "./problems.ts";
import type { Scope } from "./scope.ts";
import { compileString, type Template } from "./strings.ts";

type Bound = Map<string, Template[]>;

const KINDS = { tag: "a tag", number: "a number", string: "a string", list: "a string list" };

function at<Result>(place: Place, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    if (error instanceof Fault) error.place ??= place;
    throw error;
  }
}

function compileValue(name: string, wanted: Parameter, given: Argument, scope: Scope): Template[] {
  const { kind = "string", constant, variable, compared, check } = wanted;
  if (given.kind !== kind && !(given.kind === "string" && kind === "list")) {
    throw new Fault(`expected ${KINDS[kind]} for ${name}, but found ${KINDS[given.kind]}`);
  }
  if (!compared && given.texts.length > LIMITS.listLength) {
    throw new Fault(`${name} may be a list of ${LIMITS.listLength} strings`);
  }
  return given.texts.map((text) => {
    const template = compileString(text, scope);
    if (typeof template !== "string") {
      if (constant || variable) throw new Fault(`${name} cannot hold variables`);
      return template;
    }
    const problem = check?.(template);
    if (problem) throw new Fault(problem);
    return variable ? scope.variableKey(template) : template;
  });
}

function findTag(node: Node, tag: string, all: Parameters, bound: Bound, scope: Scope): Parameter {
  const parameter = all[tag];
  if (!parameter) {
    throw new Fault(`${node.name} has no tag ${tag}${didYouMean(tag, Object.keys(all))}`);
  }
  if (parameter.extension) scope.need(tag, parameter.extension);
  if (bound.has(tag)) throw new Fault(`${tag} is given twice`);
  const rival = [...bound.keys()].find(
    (other) => parameter.group && all[other]?.group === parameter.group,
  );
  if (rival) throw new Fault(`${tag} cannot be used together with ${rival}`);
  return parameter;
}

function bindOperands(
  node: Node,
  given: Argument[],
  all: Parameters,
  bound: Bound,
  scope: Scope,
): void {
  const late = given.find(({ kind }) => kind === "tag");
  if (late) throw new Fault(`${late.texts[0]} must stand before the other arguments`, late);
  const operands = Object.entries(all).filter(([name]) => !name.startsWith(":"));
  const wanted = operands.filter(
    ([, { optional }]) => !optional || given.length >= operands.length,
  );
  const extra = given[wanted.length];
  if (extra) {
    const advice = extra.kind === "string" ? '; a list is written ["a", "b"]' : "";
    throw new Fault(`too many arguments for ${node.name}${advice}`, extra);
  }
  for (const [index, [name, parameter]] of wanted.entries()) {
    const argument = given[index];
    if (!argument) throw new Fault(`${node.name} lacks its ${name}`);
    const templates = at(argument, () => compileValue(`the ${name}`, parameter, argument, scope));
    bound.set(name, templates);
  }
}

export function bindArguments(node: Node, parameters: Parameters, scope: Scope): Bound {
  const bound: Bound = new Map();
  const rest = [...node.arguments];
  for (let next = rest[0]; next?.kind === "tag"; next = rest[0]) {
    rest.shift();
    const [tag = ""] = next.texts;
    const parameter = at(next, () => findTag(node, tag, parameters, bound, scope));
    const value = parameter.kind && rest.shift();
    if (parameter.kind && !value) throw new Fault(`${tag} needs ${KINDS[parameter.kind]}`, next);
    bound.set(tag, value ? at(value, () => compileValue(tag, parameter, value, scope)) : []);
  }
  for (const tag of bound.keys()) {
    const needs = parameters[tag]?.needs;
    if (needs && !bound.has(needs)) throw new Fault(`${tag} can only be used with ${needs}`);
  }
  bindOperands(node, rest, parameters, bound, scope);
  return bound;
}
