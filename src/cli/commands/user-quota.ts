import { openDirectories } from "../../accounts/directories/chain.ts";
import { loadConfig } from "../../config/load.ts";
import { parseAddressKey } from "../../message/address.ts";
import { formatUsage } from "../../store/quota/format.ts";
import { fullness, isLimited } from "../../store/quota/limits.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { jsonLine, print } from "../output.ts";

const NOTHING = { bytes: 0, messages: 0 };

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
    const usages = new Map(stored.map((usage) => [usage.name, usage]));
    const everyone = new Set([...(wanted ? [] : await directories.list()), ...usages.keys()]);

    for (const name of wanted ? [parseAddressKey(wanted) ?? wanted] : everyone) {
      const account = await directories.find(name);
      if (!account && !usages.has(name)) {
        throw new CommandError("noUser", `there is no user ${name}`);
      }
      const { bytes, messages } = usages.get(name) ?? NOTHING;
      const quota = account?.quota ?? NOTHING;
      if (invocation.flags.has("--json")) {
        const limits = { quota: quota.bytes, quota_messages: quota.messages };
        await print(jsonLine({ address: name, bytes, messages, ...limits }));
        continue;
      }
      const percent = Math.floor(fullness({ bytes, messages }, quota) * 100);
      const share = isLimited(quota) ? ` (${percent}% full)` : "";
      await print(`${name}: ${formatUsage({ bytes, messages }, quota)}${share}`);
    }
  },
};
