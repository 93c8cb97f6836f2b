import { z } from "zod";
import { normalizeDomain } from "../../message/address.ts";
import { parseTableName, TableName, tableNames } from "../table-name.ts";
import { listOf, parsed } from "../values.ts";

/** A domain, `.domain` for all below it, or a table that has such keys. */
export type DomainPattern = string | TableName;

export function parseDomainPattern(text: string): DomainPattern | undefined {
  if (text.includes(":")) return parseTableName(text);
  const domain = normalizeDomain(text.replace(/^\./, ""));
  return domain && (text.startsWith(".") ? `.${domain}` : domain);
}

const domainList = listOf(
  parsed(
    'a domain, ".domain" for those below it, or a table such as "hash:file"',
    parseDomainPattern,
  ),
);

/** Postfix's `hash:/etc/aliases` names the same text file. No other type of table will do. */
const aliasFile = parsed('the path of a file such as "/etc/aliases"', (text) => {
  const path = text.replace(/^(?:proxy:)?(?:aliases|texthash|hash|btree|lmdb|cdb):/i, "");
  return /^$|^[a-z]+:|\0/i.test(path) ? undefined : new TableName("aliases", path);
});

export const routingSection = z
  .strictObject({
    delimiters: z
      .string({ error: 'expected characters such as "+" or "+-"' })
      .regex(/^[-+=_.~#]*$/, { error: 'expected any of the characters "+-=_.~#"' })
      .default("+")
      .describe("The characters that start the detail in alice+detail@example.org."),
    alias_maps: tableNames.describe("Aliases for any recipient, as in Postfix's virtual(5)."),
    alias_files: listOf(aliasFile)
      .default([])
      .describe("aliases(5) files, for the first of domains and for hostname."),
    alias_domains: domainList
      .optional()
      .describe("Domains that have only aliases. Absent: those that are keys in alias_maps."),
    relay_domains: domainList
      .default([])
      .describe("Domains whose mail anyone may hand us to pass on, as to a backup MX."),
    relay_recipient_maps: tableNames.describe("The addresses in relay_domains. Absent: all."),
    canonical_maps: tableNames.describe("Rewrites senders and recipients on the way in."),
    sender_canonical_maps: tableNames.describe("Rewrites senders, before canonical_maps."),
    recipient_canonical_maps: tableNames.describe("Rewrites recipients, before canonical_maps."),
    generic_maps: tableNames.describe("Rewrites addresses on the way out by SMTP."),
    relocated_maps: tableNames.describe("Where users have moved to. Their mail is refused."),
    transport_maps: tableNames.describe("The transport and next hop for a recipient."),
    sender_relay_maps: tableNames.describe("The relay host for a sender of ours."),
    relay_login_maps: tableNames.describe("user:password, by sender or by next hop."),
  })
  .prefault({});
