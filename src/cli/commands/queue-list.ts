import { loadConfig } from "../../config/load.ts";
import type { ListedMessage } from "../../store/queue/reads.ts";
import type { Store } from "../../store/store.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { print } from "../output.ts";
import { jsonEntry, MAILQ_HEADING, mailqEntry, mailqTotal } from "../queue-formats.ts";

const PAGE_SIZE = 200;

async function* pages(store: Store): AsyncGenerator<ListedMessage[]> {
  let after: string | undefined;
  for (;;) {
    const page = await store.read("listQueue", { after, limit: PAGE_SIZE });
    if (page.length === 0) return;
    yield page;
    after = page.at(-1)?.message.id;
  }
}

export const command: Command = {
  summary: "List the mail that waits for delivery",
  details: "The format is that of mailq. A * marks a message that is being delivered.",
  flags: { "--json": { help: "A line of JSON for each message, as from `postqueue -j`" } },
  example: "pillarbox queue list --json | jq -r .sender",
  async run(invocation): Promise<void> {
    const asJson = invocation.flags.has("--json");
    let messages = 0;
    let bytes = 0;
    await withStore(await loadConfig(configPath(invocation)), async (store) => {
      for await (const page of pages(store)) {
        if (messages === 0 && !asJson) await print(MAILQ_HEADING);
        await print(page.map(asJson ? jsonEntry : mailqEntry).join("\n"));
        messages += page.length;
        bytes += page.reduce((sum, { size }) => sum + size, 0);
      }
    });
    if (!asJson) await print(mailqTotal(messages, bytes));
  },
};
