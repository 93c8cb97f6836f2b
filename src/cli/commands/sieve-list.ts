import { withoutTerminalControls } from "../../log/logger.ts";
import { withAccount } from "../account.ts";
import type { Command } from "../command.ts";
import { jsonLine, print } from "../output.ts";

export const command: Command = {
  summary: "List a user's Sieve scripts",
  operands: ["ADDRESS"],
  flags: { "--json": { help: "A line of JSON for each script" } },
  example: "pillarbox sieve list alice@example.org",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const scripts = await withAccount(invocation, address, (account, { store }) =>
      store.read("listScripts", account),
    );
    for (const { name, active } of scripts) {
      const line = withoutTerminalControls(name) + (active ? " (active)" : "");
      await print(invocation.flags.has("--json") ? jsonLine({ name, active }) : line);
    }
  },
};
