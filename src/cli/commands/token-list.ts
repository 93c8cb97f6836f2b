import { loadConfig } from "../../config/load.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { jsonLine, print } from "../output.ts";

export const command: Command = {
  summary: "List the tokens of the HTTP API",
  flags: { "--json": { help: "A line of JSON for each token" } },
  example: "pillarbox token list",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const tokens = await withStore(config, (store) => store.read("listTokens", undefined));
    for (const { name, scope, account: user, createdAt } of tokens ?? []) {
      const created = new Date(createdAt).toISOString();
      const text = `${name}  ${created.slice(0, 10)}  ${scope}${user ? ` as ${user}` : ""}`;
      await print(invocation.flags.has("--json") ? jsonLine({ name, scope, user, created }) : text);
    }
  },
};
