import { loadConfig } from "../../config/load.ts";
import { withoutTerminalControls } from "../../log/logger.ts";
import { parseAddressKey } from "../../message/address.ts";
import type { UndeleteQuery } from "../../store/mail/undelete.ts";
import type { Store } from "../../store/store.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, jsonLine, print, tell } from "../output.ts";
import { readTimeFlag } from "../time-flag.ts";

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

export const command: Command = {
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
