import { showBans } from "../../accounts/bans/manage.ts";
import { loadConfig } from "../../config/load.ts";
import { describeBan } from "../bans.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { jsonLine, print } from "../output.ts";

export const command: Command = {
  summary: "List the bans in force",
  flags: { "--json": { help: "A line of JSON for each ban" } },
  example: "pillarbox ban list",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const bans = await withStore(config, (store) => showBans(store, Date.now()));
    for (const ban of bans ?? []) {
      await print(invocation.flags.has("--json") ? jsonLine(ban) : describeBan(ban));
    }
  },
};
