import { type DkimRecord, dkimRecords } from "../../authenticity/dkim-keys.ts";
import { zoneLine } from "../../authenticity/dns-records.ts";
import { loadConfig } from "../../config/load.ts";
import { didYouMean } from "../../config/nearest.ts";
import type { Config } from "../../config/schema.ts";
import { normalizeDomain } from "../../message/address.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { becomeOwnerOf } from "../data-folder.ts";
import { jsonLine, print } from "../output.ts";

function textRecord({ name, value }: DkimRecord): string {
  return zoneLine({ name, type: "TXT", value });
}

function jsonRecord({ domain, selector, algorithm, name, value }: DkimRecord): string {
  return jsonLine({ domain, selector, algorithm, name, value });
}

function hostedDomain({ domains }: Config, typed: string): string {
  const domain = normalizeDomain(typed);
  if (domain && domains.includes(domain)) return domain;
  throw new CommandError("dataError", `${typed} is not in domains${didYouMean(typed, domains)}`);
}

export const command: Command = {
  summary: "Print the DKIM records to publish in the DNS",
  details: "They are in zone-file form. Keys that are missing are made.",
  operands: ["[DOMAIN]"],
  flags: { "--json": { help: "A line of JSON for each record" } },
  example: "pillarbox dkim show example.org",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const [typed] = invocation.operands;
    const domains = typed === undefined ? config.domains : [hostedDomain(config, typed)];
    becomeOwnerOf(config.data_dir);
    const records = await dkimRecords({ ...config, domains });
    await print(records.map(invocation.flags.has("--json") ? jsonRecord : textRecord).join("\n"));
  },
};
