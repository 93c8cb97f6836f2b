// RFC 6609
import { fromByteString } from "../../message/header.ts";
import { scriptNameProblem } from "../capabilities.ts";
import type { Host } from "../host.ts";
import type { Definitions, Include, Jump, Script } from "../language/definition.ts";
import { Fault } from "../language/problems.ts";
import type { Values } from "../language/values.ts";
import { LIMITS } from "../limits.ts";

type Finder = Pick<Host, "findScript">;

function toInclude(values: Values): Include {
  return {
    line: values.place.line,
    column: values.place.column,
    location: values.has(":global") ? "global" : "personal",
    name: fromByteString(values.text("name")),
    optional: values.has(":optional"),
    once: values.has(":once"),
  };
}

/** The script to run, if any. `active` are those that are under way, and `seen` all so far. */
async function admit(
  host: Finder,
  include: Include,
  active: readonly Script[],
  seen: Set<string>,
): Promise<Script | undefined> {
  const { location, name, optional, once } = include;
  const fault = (text: string): Fault => new Fault(text, include, active.at(-1)?.name);
  const script = await host.findScript(location, name);
  if (!script && optional) return undefined;
  if (!script) throw fault(`there is no ${location} script named "${name}"`);
  const isActive = active.some((other) => other.name === script.name);
  if (once && (isActive || seen.has(script.name))) return undefined;
  if (isActive) throw fault(`"${name}" includes itself`);
  if (active.length > LIMITS.includeDepth) {
    throw fault(`includes may be nested ${LIMITS.includeDepth} deep`);
  }
  if (seen.add(script.name).size > LIMITS.includes) {
    throw fault(`the limit is ${LIMITS.includes} included scripts`);
  }
  return script;
}

/** Finds, without running anything, includes that are missing, broken or circular. */
export async function checkIncludes(host: Finder, top: Script): Promise<void> {
  const seen = new Set<string>();
  const checked = new Set<string>();
  const visit = async (script: Script, active: readonly Script[]): Promise<void> => {
    for (const include of script.includes) {
      const inner = await admit(host, include, active, seen);
      if (inner && !checked.has(inner.name)) await visit(inner, [...active, inner]);
    }
    checked.add(script.name);
  };
  await visit(top, [top]);
}

export const includeCommands: Definitions = {
  include: {
    extensions: ["include"],
    parameters: {
      ":personal": { group: "location" },
      ":global": { group: "location" },
      ":once": {},
      ":optional": {},
      name: {
        kind: "string",
        constant: true,
        check: (name) => scriptNameProblem(fromByteString(name)),
      },
    },
    check: (values, scope) => void scope.includes.push(toInclude(values)),
    async run(run, values): Promise<Jump | undefined> {
      const active = run.frames.map(({ script }) => script);
      const script = await admit(run.host, toInclude(values), active, run.included);
      return script && (await run.script(script)) === "stop" ? "stop" : undefined;
    },
  },
  return: { extensions: ["include"], run: () => "return" },
  global: {
    extensions: ["include"],
    parameters: { names: { kind: "list", constant: true } },
    check(values, scope): void {
      scope.need("global", "variables");
      for (const name of values.list("names")) scope.declareGlobal(name);
    },
    run: () => undefined,
  },
};
