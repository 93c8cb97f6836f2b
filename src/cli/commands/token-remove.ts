import { loadConfig } from "../../config/load.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { print } from "../output.ts";

export const command: Command = {
  summary: "Revoke a token of the HTTP API, at once",
  operands: ["NAME"],
  example: "pillarbox token remove shop",
  async run(invocation): Promise<void> {
    const [name = ""] = invocation.operands;
    const config = await loadConfig(configPath(invocation));
    const removed = await withStore(config, (store) => store.write("removeToken", name));
    if (!removed) throw new CommandError("dataError", `there is no token named ${name}`);
    await print(`Revoked the token ${name}.`);
  },
};
