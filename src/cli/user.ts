// The `user` commands.

import { listUserUsage, openDirectories } from "../accounts/directories/chain.ts";
import { hashPassword } from "../accounts/passwords.ts";
import { type Change, changeConfig, rehearseChange } from "../config/change.ts";
import { parseName } from "../config/checks.ts";
import { loadConfig } from "../config/load.ts";
import { didYouMean } from "../config/problems.ts";
import type { Config } from "../config/schema.ts";
import { removeKey, setKey } from "../config/toml/edit.ts";
import { isTable, type Key, type Table } from "../config/toml/keys.ts";
import { errorText, withoutTerminalControls } from "../log/logger.ts";
import { parseAddress, parseAddressKey } from "../message/address.ts";
import { formatUsage, fullness, isLimited } from "../store/mail/quota.ts";
import type { UndeleteQuery } from "../store/mail/undelete.ts";
import type { Store } from "../store/store.ts";
import { type Command, CommandError, configPath, type Flag, type Invocation } from "./command.ts";
import { findDirectoryUser, readTimeFlag, withStore } from "./data-folder.ts";
import { PASSWORD_HELP, readPasswordHash } from "./input.ts";
import { counted, jsonLine, print, tell } from "./output.ts";
import { reloadAfterChange } from "./reload.ts";

const ACCESS_FLAGS: Readonly<Record<string, Flag>> = {
  "--revoke": { help: "Revoke what is listed. Scripts are switched off, and queued mail is held" },
  "--json": { help: "A line of JSON for each thing that gives access or sends mail" },
};

function writtenNames({ users }: Table): string[] {
  return isTable(users) ? Object.keys(users) : [];
}

/** The user's key in the file, which may spell the address in another letter case or IDN form. */
export function findUser(document: Table, address: string): Key | undefined {
  const wanted = parseAddressKey(address);
  const written = writtenNames(document).find((name) =>
    wanted ? parseName(name) === wanted : name === address,
  );
  return written === undefined ? undefined : ["users", written];
}

export function requireUser(document: Table, address: string): Key {
  const key = findUser(document, address);
  if (key) return key;
  const advice = didYouMean(address, writtenNames(document));
  throw new CommandError("noUser", `there is no user ${address}${advice}`);
}

/** Tries the change first, so that nobody types a password twice only to be refused. */
export async function changeWithPassword(
  path: string,
  changeFor: (hash: string) => Change,
): Promise<Config> {
  await rehearseChange(path, changeFor(await hashPassword(crypto.randomUUID())));
  return changeConfig(path, changeFor(await readPasswordHash()));
}

export const userAddCommand: Command = {
  summary: "Add a user to the config",
  details: PASSWORD_HELP,
  operands: ["ADDRESS"],
  example: "pillarbox user add alice@example.org",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    if (!parseAddress(address)) {
      throw new CommandError(
        "dataError",
        "expected a whole mail address, such as alice@example.org",
      );
    }
    const config = await changeWithPassword(
      configPath(invocation),
      (password) => (text, document) => {
        if (!findUser(document, address)) return setKey(text, ["users", address], { password });
        const advice = "`pillarbox user passwd` changes a password";
        throw new CommandError("dataError", `${address} is already a user; ${advice}`);
      },
    );
    await print(`Added ${address}.`);
    await reloadAfterChange(config);
  },
};

export const userListCommand: Command = {
  summary: "List the users of the config, and of each directory that can list",
  flags: { "--json": { help: "A line of JSON for each user" } },
  example: "pillarbox user list --json",
  async run(invocation): Promise<void> {
    await using directories = openDirectories(await loadConfig(configPath(invocation)));
    for (const user of await directories.list()) {
      await print(invocation.flags.has("--json") ? jsonLine({ user }) : user);
    }
  },
};

function isNoUser(error: unknown): error is CommandError {
  return error instanceof CommandError && error.exit === "noUser";
}

/** We cannot change such a password, but the rest is ours. */
async function runForDirectoryUser(invocation: Invocation, notInConfig: Error): Promise<void> {
  const [address = ""] = invocation.operands;
  const { reviewAccess } = await import("./access/review.ts");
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

export const userPasswdCommand: Command = {
  summary: "Change a user's password, and list what else gives access",
  details: PASSWORD_HELP,
  operands: ["ADDRESS"],
  flags: ACCESS_FLAGS,
  example: "pillarbox user passwd alice@example.org --revoke",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const { reviewAccess } = await import("./access/review.ts");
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

export const userRemoveCommand: Command = {
  summary: "Remove a user from the config, keeping the mail",
  operands: ["ADDRESS"],
  example: "pillarbox user remove alice@example.org",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const config = await changeConfig(configPath(invocation), (text, document) =>
      removeKey(text, requireUser(document, address)),
    );
    await print(`Removed ${address}. The mail is kept in ${config.data_dir}:`);
    await print("a user added with this address gets it back.");
    try {
      await reloadAfterChange(config);
    } finally {
      // Or the old devices would get into the mailbox of whoever has this address next.
      const account = parseAddressKey(address) ?? address;
      await withStore(config, async (store) => {
        await store.write("removeAppPasswords", { account });
        await store.write("removeTokensOf", account);
        await store.write("removeWebSessionsOf", account);
      });
    }
  },
};

export const userAccessCommand: Command = {
  summary: "List or revoke what gives access to an account or sends its mail away",
  operands: ["ADDRESS"],
  flags: ACCESS_FLAGS,
  example: "pillarbox user access alice@example.org --revoke",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const { reviewAccess } = await import("./access/review.ts");
    const config = await loadConfig(configPath(invocation));
    const { name } = await findDirectoryUser(config, address);
    await reviewAccess(invocation, config, name);
  },
};

export const userQuotaCommand: Command = {
  summary: "Show what each user's mail takes up, and the limits",
  operands: ["[ADDRESS]"],
  flags: { "--json": { help: "A line of JSON for each user" } },
  example: "pillarbox user quota alice@example.org",
  async run(invocation): Promise<void> {
    const [wanted] = invocation.operands;
    const config = await loadConfig(configPath(invocation));
    await using directories = openDirectories(config);
    // Before the store is opened, which gives up root.
    await directories.load();
    const stored = (await withStore(config, (store) => store.read("listUsage", 0))) ?? [];
    const name = wanted && (parseAddressKey(wanted) ?? wanted);
    const users = await listUserUsage(directories, stored, name);
    if (name && users.length === 0) throw new CommandError("noUser", `there is no user ${name}`);

    for (const { name, bytes, messages, quota } of users) {
      if (invocation.flags.has("--json")) {
        const limits = { quota: quota.bytes, quota_messages: quota.messages };
        await print(jsonLine({ user: name, bytes, messages, ...limits }));
        continue;
      }
      const percent = Math.floor(fullness({ bytes, messages }, quota) * 100);
      const share = isLimited(quota) ? ` (${percent}% full)` : "";
      await print(`${name}: ${formatUsage({ bytes, messages }, quota)}${share}`);
    }
  },
};

/** Returns the number of messages for each folder. */
async function undelete(
  store: Store,
  query: Omit<UndeleteQuery, "after">,
  isDryRun: boolean,
): Promise<Map<string, number>> {
  const counts = new Map<string, number>();
  for (let after: number | undefined = 0; after !== undefined; ) {
    const next: UndeleteQuery = { ...query, after };
    const batch = await (isDryRun
      ? store.read("findDeleted", next)
      : store.write("undeleteMessages", next));
    for (const { folder } of batch) counts.set(folder, (counts.get(folder) ?? 0) + 1);
    after = batch.at(-1)?.emailId;
  }
  return counts;
}

export const userUndeleteCommand: Command = {
  summary: "Bring back a user's expunged mail",
  details: "Each message returns to the folder that it left last, which is made again if need be.",
  operands: ["ADDRESS"],
  flags: {
    "--since": { help: "Only what was expunged within this time, such as 2h", value: "TIME" },
    "--folder": { help: "Only what left this folder, and back into it", value: "NAME" },
    "--dry-run": { help: "Say what would come back, and change nothing" },
    "--json": { help: "A line of JSON for each folder" },
  },
  example: "pillarbox user undelete alice@example.org --since 2h",
  async run(invocation): Promise<void> {
    const { flags, operands } = invocation;
    const [address = ""] = operands;
    const age = readTimeFlag(invocation, "--since");
    const since = age === undefined ? 0 : Date.now() - age;
    const folder = flags.get("--folder")?.replace(/^inbox$/i, "INBOX");
    const isDryRun = flags.has("--dry-run");
    const config = await loadConfig(configPath(invocation));
    const name = parseAddressKey(address) ?? "";

    const counts = await withStore(config, async (store) => {
      const accountId = await store.read("findAccountId", name);
      if (accountId === undefined) return undefined;
      return undelete(store, { accountId, since, folder }, isDryRun);
    });
    if (!counts && !config.users.has(name)) {
      throw new CommandError("noUser", `there is no mailbox for ${address}`);
    }
    if (!counts?.size) return tell("There is no such mail to bring back.");
    const verb = isDryRun ? "Would restore" : "Restored";
    for (const [folder, messages] of counts) {
      const text = `${verb} ${counted(messages, "message")} to ${withoutTerminalControls(folder)}.`;
      await print(flags.has("--json") ? jsonLine({ folder, messages }) : text);
    }
  },
};
