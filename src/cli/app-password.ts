// The `app-password` commands.

import { createAppPassword, isDeviceName, ScramSecrets } from "../accounts/credentials.ts";
import { accountName } from "../accounts/directories/directory.ts";
import { type Command, CommandError } from "./command.ts";
import {
  loadGivenConfig,
  openAllDirectories,
  requireUser,
  withStore,
  withStoreMade,
} from "./data-folder.ts";
import { print, printResult, tell } from "./output.ts";

export const appPasswordAddCommand: Command = {
  summary: "Make a password for one of a user's devices",
  details: "It is printed once, and works wherever the user's own password does.",
  operands: ["ADDRESS", "DEVICE"],
  example: "pillarbox app-password add alice@example.org phone",
  async run(invocation): Promise<void> {
    const [address = "", device = ""] = invocation.operands;
    if (!isDeviceName(device)) {
      throw new CommandError("dataError", "expected a name of 1 to 64 characters for the device");
    }
    const config = await loadGivenConfig(invocation);
    await using directories = openAllDirectories(config);
    const user = await requireUser(directories, address);

    await withStoreMade(config, async (store) => {
      const salting = await new ScramSecrets(() => config, store, directories.users).salting(
        user.name,
        user,
      );
      await print(await createAppPassword(store, user.name, device, salting));
      await tell(`This is the password of ${user.name} on ${device}. It is not shown again.`);
    });
  },
};

export const appPasswordListCommand: Command = {
  summary: "List the devices that have an app password",
  operands: ["[ADDRESS]"],
  flags: { "--json": { help: "A line of JSON for each device" } },
  example: "pillarbox app-password list alice@example.org",
  async run(invocation): Promise<void> {
    const [wanted] = invocation.operands;
    const config = await loadGivenConfig(invocation);
    const name = wanted && (accountName(wanted, config) ?? wanted);
    const passwords = await withStore(config, (store) => store.read("listAppPasswords", name));
    for (const { account: user, device, createdAt } of passwords ?? []) {
      const created = new Date(createdAt).toISOString();
      const text = `${user}  ${created.slice(0, 10)}  ${device}`;
      await printResult(invocation, { user, device, created }, text);
    }
  },
};

export const appPasswordRemoveCommand: Command = {
  summary: "Revoke a device's app password, and end its connections",
  operands: ["ADDRESS", "DEVICE"],
  example: "pillarbox app-password remove alice@example.org phone",
  async run(invocation): Promise<void> {
    const [address = "", device = ""] = invocation.operands;
    const config = await loadGivenConfig(invocation);
    const account = accountName(address, config) ?? address;
    const removed = await withStore(config, (store) =>
      store.write("removeAppPasswords", { account, device }),
    );
    if (!removed) {
      throw new CommandError("dataError", `${account} has no app password for ${device}`);
    }
    await print(`Revoked the password of ${account} on ${device}.`);
  },
};
