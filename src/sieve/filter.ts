// Runs the scripts for one message and user. Whatever goes wrong in a script, the message is kept
// (RFC 5228 §2.10.6). Faults of the store are thrown instead, so that the delivery is tried again.
import { errorText } from "../log/logger.ts";
import { StoreError } from "../store/errors.ts";
import { type Action, IMPLICIT_KEEP } from "./actions.ts";
import { parseFlags } from "./commands/flags.ts";
import type { Host } from "./host.ts";
import type { Script } from "./language/definition.ts";
import { CompileError, Fault } from "./language/problems.ts";
import type { Mail } from "./mail/mail.ts";
import { makePlan, type Plan, type Wishes } from "./plan.ts";
import { Run } from "./run.ts";

/** Loaded only when its turn comes. May throw a CompileError. */
export type ScriptLoader = () => Promise<Script | undefined> | Script | undefined;

function isKeep(action: Action): boolean {
  return action.kind === "store" && action.mailbox === undefined;
}

/** Undefined for an error that is not the script's. */
export function describeFailure(error: unknown): string | undefined {
  if (error instanceof CompileError) return error.message.split("\n", 1)[0];
  if (!(error instanceof Fault)) return undefined;
  return `${error.script}:${error.place?.line}: ${error.message}`;
}

/** The run's actions, with the implicit keep among them if it still holds. */
export function finalActions({ actions, implicitKeep, flags, fields }: Run): Action[] {
  if (!implicitKeep) return actions;
  return [...actions, { kind: "store", flags: parseFlags([flags]), fields, rule: IMPLICIT_KEEP }];
}

/** As in Dovecot, `keep` hands the message to the next script, with its flags and header. */
async function runChain(scripts: readonly ScriptLoader[], host: Host, mail: Mail): Promise<Wishes> {
  const original: Action = { kind: "store", flags: [], fields: mail.fields, rule: IMPLICIT_KEEP };
  let actions: Action[] = [original];
  const memories = new Map<string, number>();
  const debugLines: string[] = [];
  for (const load of scripts) {
    const keep = actions.find(isKeep);
    if (keep?.kind !== "store") break;
    const earlier = actions.filter((action) => !isKeep(action));
    const run: Run = new Run(host, mail);
    run.fields = keep.fields;
    run.flags = keep.flags.join(" ");
    try {
      const script = await load();
      if (!script) continue;
      await run.script(script);
    } catch (error) {
      if (error instanceof StoreError) throw error;
      const failure = describeFailure(error) ?? `internal error: ${errorText(error)}`;
      return { actions: [...earlier, original], memories, debugLines, failure };
    } finally {
      debugLines.push(...run.debugLines);
    }
    actions = [...earlier, ...finalActions(run)];
    for (const [key, until] of run.memories) memories.set(key, until);
  }
  return { actions, memories, debugLines };
}

/** Changes nothing: the plan is for the caller to carry out, or to show. */
export async function filter(
  scripts: readonly ScriptLoader[],
  host: Host,
  mail: Mail,
): Promise<Plan> {
  return makePlan(host, mail, await runChain(scripts, host, mail));
}
