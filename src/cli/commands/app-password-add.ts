import { createAppPassword, isDeviceName } from "../../accounts/app-passwords.ts";
import { openDirectories } from "../../accounts/directories/chain.ts";
import { accountName } from "../../accounts/directories/directory.ts";
import { ScramSecrets } from "../../accounts/scram-secrets.ts";
import { loadConfig } from "../../config/load.ts";
import { StoreRefusal } from "../../store/errors.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { openStore } from "../data-folder.ts";
import { print, tell } from "../output.ts";

export const command: Command = {
  summary: "Make a password for one of a user's devices",
  details: "It is printed once, and works wherever the user's own password does.",
  operands: ["ADDRESS", "DEVICE"],
  example: "pillarbox app-password add alice@example.org phone",
  async run(invocation): Promise<void> {
    const [address = "", device = ""] = invocation.operands;
    if (!isDeviceName(device)) {
      throw new CommandError("dataError", "expected a name of 1 to 64 characters for the device");
    }
    const config = await loadConfig(configPath(invocation));
    await using directories = openDirectories(config);
    const user = await directories.identify(accountName(address, config) ?? "");
    if (!user) throw new CommandError("noUser", `there is no user ${address}`);

    const store = await openStore(config);
    try {
      const salting = await new ScramSecrets(() => config, store).salting(user.name, user);
      await print(await createAppPassword(store, user.name, device, salting));
      await tell(`This is the password of ${user.name} on ${device}. It is not shown again.`);
    } catch (error) {
      throw error instanceof StoreRefusal ? new CommandError("dataError", error.message) : error;
    } finally {
      await store.close();
    }
  },
};
