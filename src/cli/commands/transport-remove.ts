import { changeConfig } from "../../config/change.ts";
import { BUILT_IN_TRANSPORTS } from "../../config/sections/transports.ts";
import { removeKey } from "../../config/toml/edit.ts";
import { ownCommand } from "../../delivery/process.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { counted, print } from "../output.ts";
import { reloadAfterChange } from "../reloading.ts";
import { declaredIn, readDeclared, requireTransport } from "../transports/declared.ts";

const MAX_USES_SHOWN = 10;

/** Asks another process: to open the store is to give up root, which the config may still need. */
async function refuseIfInUse(path: string, name: string): Promise<void> {
  const words = ["transport", "show", "--json", "--config", path, "--", name];
  const child = Bun.spawn(ownCommand(...words), { env: {}, stderr: "pipe" });
  const [output, errors] = await Promise.all([child.stdout.text(), child.stderr.text()]);
  if ((await child.exited) !== 0) {
    throw new CommandError(
      "unavailable",
      `cannot tell whether ${name} is in use:\n${errors.trim()}`,
    );
  }
  const { used_by: uses, queued_recipients: queued } = JSON.parse(output) as {
    used_by: string[];
    queued_recipients: number;
  };
  const reasons = uses.slice(0, MAX_USES_SHOWN).map((use) => `${use} names it`);
  if (queued > 0) reasons.push(`mail for ${counted(queued, "recipient")} is queued for it`);
  if (reasons.length > 0) {
    throw new CommandError("dataError", `${name} is in use: ${reasons.join("; ")}`);
  }
}

export const command: Command = {
  summary: "Remove a transport that nothing uses",
  details: "A built-in transport stays, and goes back to its usual settings.",
  operands: ["NAME"],
  example: "pillarbox transport remove store",
  async run(invocation): Promise<void> {
    const [name = ""] = invocation.operands;
    const path = configPath(invocation);
    requireTransport(await readDeclared(path), name);
    const isBuiltIn = BUILT_IN_TRANSPORTS.has(name);
    if (!isBuiltIn) await refuseIfInUse(path, name);
    const config = await changeConfig(path, (text, document) => {
      requireTransport(declaredIn(document), name);
      return removeKey(text, ["transports", name]);
    });
    await print(isBuiltIn ? `${name} has its usual settings again.` : `Removed ${name}.`);
    await reloadAfterChange(config);
  },
};
