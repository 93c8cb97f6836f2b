import { openDirectories } from "../../accounts/directories/chain.ts";
import { listUserUsage } from "../../accounts/usage.ts";
import { loadConfig } from "../../config/load.ts";
import { parseAddressKey } from "../../message/address.ts";
import { formatUsage, fullness, isLimited } from "../../store/mail/quota.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { jsonLine, print } from "../output.ts";

export const command: Command = {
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
