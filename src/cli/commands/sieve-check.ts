import type { Command } from "../command.ts";
import { print } from "../output.ts";
import { EXTENSIONS_FLAG, ScriptFiles } from "../sieve/script-files.ts";

export const command: Command = {
  summary: "Check a Sieve script",
  details: "It needs no config. Included scripts are looked for beside it, as NAME.sieve.",
  operands: ["SCRIPT"],
  flags: { "-x": EXTENSIONS_FLAG },
  example: "pillarbox sieve check rules.sieve",
  async run(invocation): Promise<void> {
    const [path = ""] = invocation.operands;
    await new ScriptFiles(invocation).check(path);
    await print(`${path} is OK`);
  },
};
