import { loadConfig } from "../../config/load.ts";
import type { Config } from "../../config/schema.ts";
import { setKey } from "../../config/toml/edit.ts";
import { errorText } from "../../log/logger.ts";
import { parseAddressKey } from "../../message/address.ts";
import { ACCESS_FLAGS, reviewAccess } from "../access/review.ts";
import { type Command, CommandError, type Invocation } from "../command.ts";
import { configPath } from "../config-path.ts";
import { findDirectoryUser } from "../directory-user.ts";
import { print, tell } from "../output.ts";
import { PASSWORD_HELP } from "../password-input.ts";
import { reloadAfterChange } from "../reloading.ts";
import { changeWithPassword, requireUser } from "../users.ts";

function isNoUser(error: unknown): error is CommandError {
  return error instanceof CommandError && error.exit === "noUser";
}

/** We cannot change such a password, but the rest is ours. */
async function runForDirectoryUser(invocation: Invocation, notInConfig: Error): Promise<void> {
  const [address = ""] = invocation.operands;
  const config = await loadConfig(configPath(invocation));
  const { name } = await findDirectoryUser(config, address).catch((error: unknown) => {
    throw isNoUser(error) ? notInConfig : error;
  });
  if (config.users.has(name)) throw notInConfig;
  await reviewAccess(invocation, config, name);
  const unchanged = `the password of ${name} is kept in a directory, and was not changed`;
  if (!invocation.flags.has("--revoke")) throw new CommandError("noUser", unchanged);
  await tell(`Note: ${unchanged}.`);
}

export const command: Command = {
  summary: "Change a user's password, and list what else gives access",
  details: PASSWORD_HELP,
  operands: ["ADDRESS"],
  flags: ACCESS_FLAGS,
  example: "pillarbox user passwd alice@example.org --revoke",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    let config: Config;
    try {
      config = await changeWithPassword(
        configPath(invocation),
        (hash) => (text, document) =>
          setKey(text, [...requireUser(document, address), "password"], hash),
      );
    } catch (error) {
      if (!isNoUser(error)) throw error;
      return runForDirectoryUser(invocation, error);
    }
    const say = invocation.flags.has("--json") ? tell : print;
    await say(`Changed the password of ${address}.`);

    // Neither waits on the other's success: a store that fails must not keep the old password.
    let reloading: Promise<void> | undefined;
    const reload = (): Promise<void> => {
      reloading ??= reloadAfterChange(config);
      return reloading;
    };
    try {
      const account = parseAddressKey(address) ?? address;
      await reviewAccess(invocation, config, account, () => reload().catch(() => {}));
    } catch (error) {
      if (invocation.flags.has("--revoke")) throw error;
      await tell(`Cannot list what else gives access: ${errorText(error)}`);
    } finally {
      await reload();
    }
  },
};
