import { readdir } from "node:fs/promises";
import { loadConfig } from "../../config/load.ts";
import { DROPPED_NAME, dropFolderFor } from "../../intake/drop/folder.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, print, tell } from "../output.ts";
import { queuePages } from "../queue-changes.ts";
import { jsonEntry, MAILQ_HEADING, mailqEntry, mailqTotal } from "../queue-formats.ts";

/** Only the server's user and root can list the drop folder. */
async function countDropped(configFile: string): Promise<number> {
  const names = await readdir(dropFolderFor(configFile)).catch(() => []);
  return names.filter((name) => DROPPED_NAME.test(name)).length;
}

export const command: Command = {
  summary: "List the mail that waits for delivery",
  details: "The format is that of mailq. A * marks a message being delivered, a ! one on hold.",
  flags: { "--json": { help: "A line of JSON for each message, as from `postqueue -j`" } },
  example: "pillarbox queue list --json | jq -r .sender",
  async run(invocation): Promise<void> {
    const asJson = invocation.flags.has("--json");
    let messages = 0;
    let bytes = 0;
    const config = await loadConfig(configPath(invocation));
    await withStore(config, async (store) => {
      for await (const page of queuePages(store)) {
        if (messages === 0 && !asJson) await print(MAILQ_HEADING);
        await print(page.map(asJson ? jsonEntry : mailqEntry).join("\n"));
        messages += page.length;
        bytes += page.reduce((sum, { size }) => sum + size, 0);
      }
    });
    if (!asJson) await print(mailqTotal(messages, bytes));
    const dropped = await countDropped(config.file);
    if (dropped > 0) await tell(`Not yet picked up from sendmail: ${counted(dropped, "message")}.`);
  },
};
