// The hosted domains, which Pillarbox takes only from its config.
import { dirname, resolve } from "node:path";
import { splitBracedList, type TableName, unbrace } from "../../config/table-name.ts";
import { errorText } from "../../log/logger.ts";
import { normalizeDomain } from "../../message/address.ts";
import { logicalLines } from "../../tables/text-file.ts";
import { readListFile } from "../settings/files.ts";
import type { Setting } from "../settings/plan.ts";
import { unique } from "../settings/rules.ts";
import { matchList, type Postfix, TEXT_TABLE, tableOf } from "./source.ts";
import { listSqlKeys } from "./sql-keys.ts";

async function keysOf(table: TableName | undefined): Promise<string[]> {
  if (table?.type === "inline") {
    return splitBracedList(unbrace(table.source) ?? "").map((pair) => pair.replace(/\s*=.*/s, ""));
  }
  if (table && TEXT_TABLE.test(table.type)) {
    const lines = logicalLines(await readListFile(table.source), table.source);
    return lines.map(({ text }) => text.replace(/\s.*/s, ""));
  }
  if (table && /sql/.test(table.type)) return listSqlKeys(table);
  throw new Error("this type of table can only be asked for one key at a time");
}

async function domainsIn(postfix: Postfix, setting: Setting, areGiven: boolean): Promise<string[]> {
  const { plan, main } = postfix;
  const names: string[] = [];
  const excepted = new Set<string>();
  plan.used("domains", setting);
  for (const item of await matchList(postfix, setting)) {
    if (item.startsWith("!")) excepted.add(item.slice(1).toLowerCase());
    else if (!item.includes(":")) names.push(item);
    else {
      plan.say(
        setting,
        "carried-over",
        "The table is not asked again: add each new domain to the config.",
      );
      const keys = await keysOf(tableOf(main, item)).catch((error: unknown) => {
        const reason = `Its domains cannot be listed: ${errorText(error)}. Name each with --domain.`;
        if (!areGiven) plan.block(setting, reason);
        return [];
      });
      names.push(...keys);
    }
  }
  return names
    .filter(
      (name) => !excepted.has(name.toLowerCase()) && !/^localhost\b|\.localdomain$|@/i.test(name),
    )
    .flatMap((name) => normalizeDomain(name) ?? [])
    .filter((name) => name.includes("."));
}

async function originOf({ main }: Postfix): Promise<string> {
  const origin = main.text("myorigin");
  if (!origin.startsWith("/")) return origin.toLowerCase();
  // Debian's Postfix takes a file here, which is /etc/mailname.
  const path = origin === "/etc/mailname" ? resolve(dirname(main.folder), "mailname") : origin;
  return (await readListFile(path).catch(() => "")).trim().toLowerCase();
}

/** Gives the domains of mydestination, the one that stands for them all first. */
export async function carryDomains(postfix: Postfix, given: readonly string[]): Promise<string[]> {
  const { plan, main } = postfix;
  plan.carry(
    main.get("myhostname"),
    "hostname",
    main.text("myhostname"),
    main.written("myhostname") ? "set" : "offer",
  );
  const [destination, virtual] = [main.get("mydestination"), main.get("virtual_mailbox_domains")];
  const origin = await originOf(postfix);
  const rank = (domain: string): number =>
    [main.text("mydomain").toLowerCase(), origin].indexOf(domain);
  const byRank = (domains: string[]): string[] =>
    unique(domains).sort((one, other) => rank(other) - rank(one));
  const local = byRank(await domainsIn(postfix, destination, given.length > 0));
  const hosted = byRank(await domainsIn(postfix, virtual, given.length > 0));
  const domains = unique([...local, ...given, ...hosted]);
  if (domains.length > 0)
    plan.carry(hosted.length > 0 ? virtual : destination, "domains", domains, "add");
  else plan.say(destination, "unsupported", "No hosted domain was found. Name each with --domain.");

  if (/localhost/.test(destination.value)) {
    plan.say(destination, "carried-over", "Names such as localhost are left out.");
  }
  const note = `Names without a domain get the first of domains.`;
  const written = main.written("myorigin");
  if (written) plan.say(written, origin === domains[0] ? "carried-over" : "unsupported", note);
  return local;
}
