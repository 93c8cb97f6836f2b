// RFC 5228 §3 and §5, and RFC 5463. The compiler settles `ihave` and chains `elsif` to its `if`.
import { didYouMean } from "../../config/problems.ts";
import { fromByteString } from "../../message/header.ts";
import { type Call, type Definitions, type Jump, STRING } from "../language/definition.ts";
import { Fault, quote } from "../language/problems.ts";
import { LIMITS } from "../limits.ts";
import type { Run } from "../run.ts";

const IMPLIED: Readonly<Record<string, string>> = {
  "vacation-seconds": "vacation",
  spamtestplus: "spamtest",
};
const MAX_MESSAGE_BYTES = 1000;

async function anyGives(run: Run, tests: readonly Call[], wanted: boolean): Promise<boolean> {
  for (const test of tests) {
    if ((await run.test(test)) === wanted) return true;
  }
  return false;
}

async function branch(run: Run, _: unknown, call: Call): Promise<Jump | undefined> {
  for (const { tests, block } of [call, ...(call.alternatives ?? [])]) {
    if (!(await anyGives(run, tests, false))) return run.block(block);
  }
  return undefined;
}

export const controlCommands: Definitions = {
  require: {
    parameters: { extensions: { kind: "list", constant: true } },
    check(values, { supported, extensions }): void {
      const names = values.list("extensions");
      for (const name of names.filter((wanted) => supported.has(wanted))) {
        extensions.add(name).add(IMPLIED[name] ?? name);
      }
      const unknown = names.find((name) => !supported.has(name));
      if (unknown === undefined) return;
      throw new Fault(`unknown extension ${quote(unknown)}${didYouMean(unknown, supported)}`);
    },
    run: () => undefined,
  },
  if: { tests: "one", block: true, run: branch },
  elsif: { tests: "one", block: true, run: branch },
  else: { block: true, run: branch },
  stop: { run: () => "stop" },
  true: { test: () => true },
  false: { test: () => false },
  not: { tests: "one", test: (run, _, { tests }) => anyGives(run, tests, false) },
  anyof: { tests: "list", test: (run, _, { tests }) => anyGives(run, tests, true) },
  allof: { tests: "list", test: async (run, _, { tests }) => !(await anyGives(run, tests, false)) },
  ihave: {
    extensions: ["ihave"],
    parameters: { capabilities: { kind: "list", constant: true } },
    test: (run, values) =>
      values.list("capabilities").every((name) => run.frame.script.extensions.has(name)),
  },
  error: {
    extensions: ["ihave"],
    parameters: { message: STRING },
    run(_, values): never {
      throw new Fault(fromByteString(values.text("message").slice(0, MAX_MESSAGE_BYTES)));
    },
  },
  debug_log: {
    extensions: ["vnd.dovecot.debug"],
    parameters: { message: STRING },
    run({ debugLines, rule }, values): void {
      const text = fromByteString(values.text("message").slice(0, MAX_MESSAGE_BYTES));
      if (debugLines.length < LIMITS.debugLines) debugLines.push(`${rule}: ${text}`);
    },
  },
};
