import { loadConfig } from "../../config/load.ts";
import { indexBatch } from "../../imap/search/index/build.ts";
import type { Store } from "../../store/store.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, print, tell } from "../output.ts";

/** Each entry is replaced in its turn, so searches stay fast meanwhile. */
async function rebuild(store: Store): Promise<number> {
  let count = 0;
  let unreadable = 0;
  for (let after: number | undefined = 0; after !== undefined; ) {
    const batch = await indexBatch(store, after, () => Promise.resolve());
    count += batch.count;
    unreadable += batch.unreadable;
    after = batch.lastEmailId;
  }
  if (unreadable > 0) await tell(`${counted(unreadable, "message")} could not be read.`);
  return count - unreadable;
}

export const command: Command = {
  summary: "Make the search index again from the mail",
  example: "pillarbox search rebuild",
  async run(invocation): Promise<void> {
    const count = await withStore(await loadConfig(configPath(invocation)), rebuild);
    await print(`Indexed ${counted(count ?? 0, "message")}.`);
  },
};
