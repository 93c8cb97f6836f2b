import { loadConfig } from "../../config/load.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { jsonLine, print } from "../output.ts";

export const command: Command = {
  summary: "List the users",
  flags: { "--json": { help: "A line of JSON for each user" } },
  example: "pillarbox user list --json",
  async run(invocation): Promise<void> {
    const { users } = await loadConfig(configPath(invocation));
    for (const address of users.keys()) {
      await print(invocation.flags.has("--json") ? jsonLine({ address }) : address);
    }
  },
};
