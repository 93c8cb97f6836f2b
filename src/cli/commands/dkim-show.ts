import { dkimRecords, signingDomains } from "../../authenticity/dkim-keys.ts";
import { loadConfig } from "../../config/load.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withKeys } from "../data-folder.ts";
import { knownDomain, printRecords } from "../dkim-records.ts";

export const command: Command = {
  summary: "Print the DKIM records to publish in the DNS",
  details: "They are in zone-file form. Keys that are missing are made.",
  operands: ["[DOMAIN]"],
  flags: { "--json": { help: "A line of JSON for each record" } },
  example: "pillarbox dkim show example.org",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const [typed] = invocation.operands;
    const all = signingDomains(config);
    const domains = typed === undefined ? all : [knownDomain(all, typed)];
    await printRecords(invocation, await withKeys(config, () => dkimRecords(config, domains)));
  },
};
