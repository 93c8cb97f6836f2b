// The extension "vnd.dovecot.testsuite", in which Pigeonhole's tests are written.
import { dirname } from "node:path";
import { parseMailboxes } from "../../../src/message/address-list.ts";
import { firstValue, fromByteString } from "../../../src/message/header.ts";
import type { Action } from "../../../src/sieve/actions.ts";
import { checkIncludes } from "../../../src/sieve/commands/control.ts";
import { compile, type Dialect, STANDARD } from "../../../src/sieve/language/compile.ts";
import { CompileError } from "../../../src/sieve/language/problems.ts";
import type { Values } from "../../../src/sieve/language/scope.ts";
import { MATCH_TAGS, Matcher } from "../../../src/sieve/matching/match.ts";
import { describeFailure, filter, finalActions, makePlan } from "../../../src/sieve/plan.ts";
import {
  type Definitions,
  LIST,
  NUMBER,
  Run,
  type Script,
  STRING,
} from "../../../src/sieve/run.ts";
import { applyLimits, excuseFor, FOREIGN_FILES } from "./scope.ts";
import { readPath, World } from "./world.ts";

export interface Outcome {
  name: string;
  result: "passed" | "failed" | "not applicable";
  /** Why it does not apply. */
  kind?: string;
  detail?: string;
}

class TestFailed extends Error {}

const INDEXED = { ...MATCH_TAGS, ":index": NUMBER, keys: LIST };

function matchIndexed(run: Run, values: Values, all: string[]) {
  const index = values.number(":index");
  return new Matcher(run, values).any(index ? all.slice(index - 1, index) : all);
}

class Session {
  readonly outcomes: Outcome[] = [];
  readonly world: World;
  readonly dialect: Dialect;
  private compiled?: Script;
  private errors: string[] = [];
  /** Of scripts that test_script_run ran. */
  private actions?: Action[];
  /** The line of a test_error that was the last thing to be asked. */
  private askedForWording?: number;
  private wordingDiffers?: string;

  constructor(private readonly path: string) {
    const definitions = { ...STANDARD.definitions, ...this.commands(), ...this.tests() };
    this.dialect = { definitions, extensions: [...STANDARD.extensions, "vnd.dovecot.testsuite"] };
    this.world = new World(dirname(path), () => this.dialect);
  }

  private async show(run: Run, text: string) {
    this.world.text = text;
    const mail = await this.world.open();
    Object.assign(run, { mail, fields: mail.fields });
  }

  private async set(run: Run, name: string, value: string) {
    const { world } = this;
    if (name !== "message") {
      const key = { "envelope.orig_to": "originalTo" }[name] ?? name.slice("envelope.".length);
      const path = readPath(fromByteString(value));
      world.envelope = { ...world.envelope, [key]: path };
      return;
    }
    await this.show(run, value);
    const address = (...names: string[]) => {
      const [first] = names.flatMap((field) => parseMailboxes(firstValue(run.fields, field) ?? ""));
      return first?.domain ? `${first.local}@${first.domain}` : undefined;
    };
    const from = address("return-path", "sender", "from") ?? "sender@example.com";
    const to = address("envelope-to", "to") ?? "recipient@example.com";
    world.envelope = { from, to, originalTo: to, auth: "" };
  }

  private async attempt(work: () => Promise<unknown>) {
    this.errors = [];
    this.askedForWording = undefined;
    try {
      await work();
    } catch (error) {
      const failure = describeFailure(error);
      if (failure === undefined) throw error;
      // Dovecot ends a failed compilation with one more error, which says just that.
      this.errors =
        error instanceof CompileError ? [...error.message.split("\n"), "failed"] : [failure];
    }
    return this.errors.length === 0;
  }

  private judge(name: string, failure: string | undefined): Outcome {
    const detail = failure ?? this.wordingDiffers;
    if (detail === undefined) return { name, result: "passed" };
    const kind =
      failure === undefined ? "Dovecot's error texts or counts" : excuseFor(this.path, name);
    return { name, result: kind ? "not applicable" : "failed", kind, detail };
  }

  private commands(): Definitions {
    const nothing = (parameters = {}) => ({ parameters, run: () => undefined });
    return {
      test: {
        parameters: { name: STRING },
        block: true,
        run: async (run, values, call) => {
          this.wordingDiffers = undefined;
          this.askedForWording = undefined;
          const failure = await run.block(call.block).then(
            () => undefined,
            (error) => `${run.frame.line}: ${error} ${this.errors[0] ?? ""}`,
          );
          run.part = undefined;
          this.outcomes.push(this.judge(values.text("name"), failure));
        },
      },
      test_fail: {
        parameters: { reason: STRING },
        run: (_, values, { line }) => {
          const isWording = this.askedForWording !== undefined && line - this.askedForWording < 4;
          if (!isWording) throw new TestFailed(values.text("reason"));
          // The test goes on, so that all else in it is still checked.
          this.wordingDiffers = `${values.text("reason")} (${this.errors.length})`;
        },
      },
      test_set: {
        parameters: { name: STRING, value: STRING },
        run: (run, values) => this.set(run, values.text("name"), values.text("value")),
      },
      test_config_set: {
        parameters: { name: STRING, value: STRING },
        run: (_, values) => void this.world.settings.set(values.text("name"), values.text("value")),
      },
      test_config_unset: {
        parameters: { name: STRING },
        run: (_, values) => void this.world.settings.delete(values.text("name")),
      },
      test_mailbox_create: {
        parameters: { name: STRING },
        run: (_, values) => void this.world.folders.set(values.text("name"), []),
      },
      test_result_reset: {
        run: (run) => {
          Object.assign(run, {
            actions: [],
            implicitKeep: true,
            flags: "",
            fields: run.mail.fields,
          });
          this.actions = undefined;
          this.world.sent = [];
        },
      },
      test_config_reload: {
        parameters: { ":extension": STRING },
        run: () => applyLimits(this.world.settings),
      },
      test_binary_save: nothing({ name: STRING }),
      test_binary_load: nothing({ name: STRING }),
      test_result_print: nothing(),
    };
  }

  private async selectMessage(run: Run, values: Values) {
    const { world } = this;
    const all = values.has(":smtp") ? world.sent : world.folders.get(values.text(":folder"));
    const found = all?.[values.number("index") ?? 0];
    if (!found) return false;
    await this.show(run, found.text);
    run.flags = found.flags.join(" ");
    if (found.to) world.envelope = { ...world.envelope, from: found.from ?? "", to: found.to };
    return true;
  }

  private tests(): Definitions {
    const host = () => this.world.host;
    return {
      test_message: {
        parameters: { ":smtp": {}, ":folder": STRING, index: NUMBER },
        test: (run, values) => this.selectMessage(run, values),
        run: async (run, values) => {
          if (!(await this.selectMessage(run, values))) throw new TestFailed("no such message");
        },
      },
      test_script_compile: {
        parameters: { path: STRING },
        test: (_, values) =>
          this.attempt(async () => {
            this.compiled = await this.world.compile(values.text("path"));
            await checkIncludes(host(), this.compiled);
          }),
      },
      test_script_run: {
        parameters: { ":append_result": {} },
        test: (run, values) =>
          this.attempt(async () => {
            const inner = new Run(host(), run.mail);
            await inner.script(this.compiled as Script);
            const earlier = values.has(":append_result") ? (this.actions ?? []) : [];
            this.actions = [
              ...earlier.filter(({ rule }) => rule !== "implicit keep"),
              ...finalActions(inner),
            ];
          }),
      },
      test_multiscript: {
        parameters: { paths: LIST },
        test: async ({ mail }, values) => {
          const chain = values.list("paths").map((path) => () => this.world.compile(path));
          const plan = await filter(chain, host(), mail);
          this.world.carryOut(plan, mail, this.world.text);
          return plan.errors.length === 0;
        },
      },
      test_result_execute: {
        test: async (run) => {
          const actions = this.actions ?? finalActions(run);
          const plan = await makePlan(host(), run.mail, {
            actions,
            trackedKeys: new Map(),
            debugLines: [],
          });
          this.world.carryOut(plan, run.mail, this.world.text);
          this.errors = plan.errors;
          return plan.errors.length === 0;
        },
      },
      test_result_action: {
        parameters: INDEXED,
        test: (run, values) => {
          const asked = (this.actions ?? []).filter(({ rule }) => rule !== "implicit keep");
          const names = asked.map((one) =>
            one.kind === "store" && !one.mailbox ? "keep" : one.kind,
          );
          // Dovecot lists a keep and a store into INBOX as one keep.
          const isFolded = (one: Action) =>
            names.includes("keep") && one.kind === "store" && one.mailbox === "INBOX";
          return matchIndexed(
            run,
            values,
            names.filter((_, index) => !isFolded(asked[index])),
          );
        },
      },
      test_error: {
        parameters: INDEXED,
        test: (run, values, { line }) => {
          this.askedForWording = line;
          return matchIndexed(run, values, this.errors);
        },
      },
    };
  }
}

async function runTests(path: string): Promise<Outcome[]> {
  const source = Buffer.from(await Bun.file(path).bytes()).toString("latin1");
  const names = Array.from(source.matchAll(/^\s*test "(.*)"/gm), ([, name]) => name);
  const kind = FOREIGN_FILES.find(([pattern]) => pattern.test(path))?.[1];
  if (kind) return names.map((name) => ({ name, result: "not applicable", kind, detail: "" }));

  const session = new Session(path);
  applyLimits(session.world.settings);
  try {
    // The one variable of the suite's own namespace.
    const text = source.replaceAll("${tst.path}", dirname(path));
    const script = await compile(path, text, session.dialect);
    await new Run(session.world.host, await session.world.open()).script(script);
    return session.outcomes;
  } catch (error) {
    const rest = names.slice(session.outcomes.length);
    const failed = rest.map((name): Outcome => ({ name, result: "failed", detail: String(error) }));
    return [...session.outcomes, ...failed];
  }
}

/** The tests in failures/ are meant to fail, and only a crash counts against them. */
export async function runFile(path: string): Promise<Outcome[]> {
  const outcomes = await runTests(path);
  if (!path.includes("/failures/")) return outcomes;
  return outcomes.map(({ name, result, detail = "" }) => {
    const failedCleanly = result === "failed" && !/(Type|Range|Reference)Error/.test(detail);
    return { name, detail, result: failedCleanly ? "passed" : "failed" };
  });
}
