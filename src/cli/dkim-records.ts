import type { DkimRecord } from "../authenticity/dkim-keys.ts";
import { zoneLine } from "../authenticity/dns-records.ts";
import { didYouMean } from "../config/nearest.ts";
import { normalizeDomain } from "../message/address.ts";
import { CommandError, type Invocation } from "./command.ts";
import { jsonLine, print } from "./output.ts";

export function knownDomain(domains: readonly string[], typed: string): string {
  const domain = normalizeDomain(typed);
  if (domain && domains.includes(domain)) return domain;
  throw new CommandError("dataError", `${typed} is not in domains${didYouMean(typed, domains)}`);
}

export function printRecords({ flags }: Invocation, records: readonly DkimRecord[]): Promise<void> {
  const lines = records.map(({ domain, selector, algorithm, name, value }) =>
    flags.has("--json")
      ? jsonLine({ domain, selector, algorithm, name, value })
      : zoneLine({ name, type: "TXT", value }),
  );
  return print(lines.join("\n"));
}
