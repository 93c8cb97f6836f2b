import { loadConfig } from "../../config/load.ts";
import { findRunningServer } from "../../store/server-lock.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, print } from "../output.ts";

export const command: Command = {
  summary: "Try all waiting mail again now",
  example: "pillarbox queue flush",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const recipients = await withStore(config, (store) => store.write("flushQueue", undefined));
    if (!recipients) return print("No mail is waiting for a later attempt.");
    const when = (await findRunningServer(config.data_dir)) ? "now" : "when the server starts";
    await print(`Mail for ${counted(recipients, "recipient")} will be tried ${when}.`);
  },
};
