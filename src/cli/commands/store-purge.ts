import { loadConfig } from "../../config/load.ts";
import { reclaimSpace } from "../../store/reclaim-space.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { print } from "../output.ts";
import { readTimeFlag } from "../time-flag.ts";

export const command: Command = {
  summary: "Free the space of expunged mail now",
  details: "What is purged can no longer be brought back by `user undelete`.",
  flags: {
    "--older-than": { help: "What was expunged this long ago; 0 for all of it", value: "TIME" },
  },
  example: "pillarbox store purge --older-than 1d",
  async run(invocation): Promise<void> {
    const age = readTimeFlag(invocation, "--older-than");
    if (age === undefined) {
      throw new CommandError("usage", "say what to purge: --older-than 1d, or 0 for all of it");
    }
    const config = await loadConfig(configPath(invocation));
    await withStore(config, (store) => reclaimSpace(store, Date.now() - age, Date.now()));
    await print("The expunged mail is purged.");
  },
};
