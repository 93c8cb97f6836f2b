import { loadConfig } from "../../config/load.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { print } from "../output.ts";
import { reloadAndWait } from "../reloading.ts";

export const command: Command = {
  summary: "Make the running server read its config again",
  details: "It waits for the outcome. No connection is dropped.",
  example: "pillarbox reload",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    if (!(await reloadAndWait(config))) {
      throw new CommandError("unavailable", `no server is running on ${config.data_dir}`);
    }
    await print("Reloaded.");
  },
};
