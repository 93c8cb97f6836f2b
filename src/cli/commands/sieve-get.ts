import { withoutTerminalControls } from "../../log/logger.ts";
import { withAccount } from "../account.ts";
import { type Command, CommandError } from "../command.ts";
import { print } from "../output.ts";

export const command: Command = {
  summary: "Print a user's Sieve script",
  details: "Without NAME, the active one.",
  operands: ["ADDRESS", "[NAME]"],
  example: "pillarbox sieve get alice@example.org main > rules.sieve",
  async run(invocation): Promise<void> {
    const [address = "", given] = invocation.operands;
    const script = await withAccount(invocation, address, async (account, { store }) => {
      const scripts = await store.read("listScripts", account);
      const name = given?.normalize() ?? scripts.find(({ active }) => active)?.name ?? "";
      return store.read("readScript", { account, name });
    });
    const wanted = given === undefined ? "active script" : `script named ${given}`;
    if (!script) throw new CommandError("dataError", `${address} has no ${wanted}`);
    const text = Buffer.from(script.source).toString().replace(/\n$/, "");
    // A user wrote it, and it is the admin's terminal.
    const lines = text.split(/\r?\n/).map((line) => line.replaceAll("\t", "    "));
    await print(process.stdout.isTTY ? lines.map(withoutTerminalControls).join("\n") : text);
  },
};
