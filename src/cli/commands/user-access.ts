import { loadConfig } from "../../config/load.ts";
import { ACCESS_FLAGS, reviewAccess } from "../access/review.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { findDirectoryUser } from "../directory-user.ts";

export const command: Command = {
  summary: "List or revoke what gives access to an account or sends its mail away",
  operands: ["ADDRESS"],
  flags: ACCESS_FLAGS,
  example: "pillarbox user access alice@example.org --revoke",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const config = await loadConfig(configPath(invocation));
    const { name } = await findDirectoryUser(config, address);
    await reviewAccess(invocation, config, name);
  },
};
