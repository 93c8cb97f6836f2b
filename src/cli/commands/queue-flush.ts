import { loadConfig } from "../../config/load.ts";
import { normalizeDomain } from "../../message/address.ts";
import { flushQueue } from "../../queue/queue.ts";
import { findRunningServer } from "../../store/server-lock.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { counted, print } from "../output.ts";
import { changeQueue } from "../queue-changes.ts";

export const command: Command = {
  summary: "Try waiting mail again now",
  details: "Without ids or --site, all of it. Mail on hold stays there.",
  operands: ["[ID...]"],
  flags: { "--site": { value: "DOMAIN", help: "Only the mail for this domain" } },
  example: "pillarbox queue flush --site example.net",
  async run(invocation): Promise<void> {
    const site = invocation.flags.get("--site");
    if (invocation.operands.length > 0) {
      if (site) throw new CommandError("usage", "give either ids or --site");
      return changeQueue("flushed", invocation);
    }
    const domain = site && normalizeDomain(site.replace(/^@/, ""));
    if (site && !domain) throw new CommandError("usage", `${site} is not a domain name`);

    const config = await loadConfig(configPath(invocation));
    const recipients = await withStore(config, (store) => flushQueue(store, domain || undefined));
    if (!recipients) return print("No mail is waiting for a later attempt.");
    const when = (await findRunningServer(config.data_dir)) ? "now" : "when the server starts";
    await print(`Mail for ${counted(recipients, "recipient")} will be tried ${when}.`);
  },
};
