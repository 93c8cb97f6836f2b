import { withoutTerminalControls } from "../../log/logger.ts";
import type { Parts } from "../../server/parts.ts";
import { adminScripts } from "../../sieve/admin-scripts.ts";
import { filter } from "../../sieve/filter.ts";
import type { Host } from "../../sieve/host.ts";
import { dump } from "../../sieve/language/dump.ts";
import type { Plan } from "../../sieve/plan.ts";
import { storedFacts } from "../../sieve/stored-facts.ts";
import { UserScripts } from "../../sieve/user-scripts.ts";
import { withAccount } from "../account.ts";
import { type Command, CommandError, flagValues, type Invocation } from "../command.ts";
import { jsonLine, print, tell } from "../output.ts";
import { fileCopies, showOutgoing } from "../sieve/execute.ts";
import { EXTENSIONS_FLAG, ScriptFiles } from "../sieve/script-files.ts";
import { createTracer, readMail, trialHost } from "../sieve/trial.ts";

function printable(text: string): string {
  return text.split("\n").map(withoutTerminalControls).join("\n");
}

async function writeTo(path: string, text: string): Promise<void> {
  if (path === "-") await print(`${printable(text)}\n`);
  else await Bun.write(path, `${text}\n`);
}

/** The same trial, with a real user's folders, memory and scripts. */
async function realHost(
  trial: Host,
  user: string,
  { store, config, sending }: Parts,
): Promise<Host> {
  const { global } = await adminScripts(config());
  const stored = new UserScripts(store);
  return {
    ...trial,
    ...storedFacts(store, user, trial.now),
    user,
    hostname: config().hostname,
    settings: config().sieve,
    delimiters: config().routing.delimiters,
    hasEveryFolder: false,
    maySend: (request) => sending.decide({ ...request, account: user }),
    findScript: async (location, name) =>
      (location === "global" ? global.get(name) : await stored.find(user, name)) ??
      trial.findScript(location, name),
  };
}

async function report({ flags }: Invocation, plan: Plan): Promise<void> {
  for (const line of plan.debugLines) await tell(printable(line));
  for (const { action, text, rule } of plan.steps) {
    await print(
      flags.has("--json") ? jsonLine({ action, text, rule }) : printable(`${text}  (${rule})`),
    );
  }
}

export const command: Command = {
  summary: "Show what a Sieve script does with a message",
  details: `It needs no config, unless -u or -e is given. MAIL may be - for standard input.
It exits with 1 if the script has an error.`,
  operands: ["SCRIPT", "MAIL"],
  flags: {
    "-f": { value: "ADDRESS", help: 'The envelope sender, or "<>"; else from the header' },
    "-r": { value: "ADDRESS", help: "The final recipient; else as -a" },
    "-a": { value: "ADDRESS", help: "The original recipient; else from the header" },
    "-m": { value: "FOLDER", help: "Where keep files; else INBOX" },
    "-s": { value: "FILE", help: "A script to run first; may be repeated" },
    "-x": EXTENSIONS_FLAG,
    "-t": { value: "FILE", help: "Write a trace there; - is standard output" },
    "-T": { value: "level=LEVEL", help: "What to trace: actions, commands, tests or matching" },
    "-d": { value: "FILE", help: "Write the compiled form there; - is standard output" },
    "-u": { value: "ADDRESS", help: "Use this user's folders and stored scripts" },
    "-e": { help: "Really file it, for -u or else the recipient; outgoing mail is only printed" },
    "--json": { help: "A line of JSON for each action" },
  },
  example: "pillarbox sieve test -t - -T level=matching rules.sieve message.eml",
  async run(invocation): Promise<void> {
    const { flags, operands } = invocation;
    const [scriptPath = "", mailPath = ""] = operands;
    const traced: string[] = [];
    const trace = createTracer(invocation, traced);
    const files = new ScriptFiles(invocation);
    const paths = [...flagValues(invocation, "-s"), scriptPath];
    const scripts = await Promise.all(paths.map((path) => files.load(path)));
    const dumpPath = flags.get("-d");
    if (dumpPath) await writeTo(dumpPath, scripts.map(dump).join("\n"));

    const mail = await readMail(mailPath);
    const trial = { ...trialHost(invocation, mail), trace, findScript: files.findScript };
    const chain = scripts.map((script) => () => script);
    const user = flags.get("-u") ?? (flags.has("-e") ? trial.user : undefined);
    const plan = user
      ? await withAccount(invocation, user, async (account, parts) => {
          const made = await filter(chain, await realHost(trial, account, parts), mail);
          if (flags.has("-e")) await fileCopies(parts, account, made, mail);
          return made;
        })
      : await filter(chain, trial, mail);

    if (trace) await writeTo(flags.get("-t") ?? "-", traced.join("\n"));
    await report(invocation, plan);
    for (const text of flags.has("-e") ? await showOutgoing(trial, plan, mail) : []) {
      await (flags.has("--json") ? tell : print)(printable(text));
    }
    if (plan.errors.length > 0) throw new CommandError("failure", plan.errors.join("\n"));
  },
};
