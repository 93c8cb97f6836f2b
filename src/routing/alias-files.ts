// aliases(5): the one source of deliveries to commands and files.
//
// Invariant: a command or path is taken as it stands in a file of `alias_files`, or in one that it
// includes. Nothing of the recipient's address ever becomes part of it.
import type { Config } from "../config/schema.ts";
import { TableName } from "../config/table-name.ts";
import type { Address } from "../message/address.ts";
import type { Found } from "../tables/table.ts";
import { type Lookups, misconfigured } from "./lookups.ts";
import { NULL_DEVICE, type Target, type TransportChoice } from "./route.ts";
import { addressTexts, readAddress, splitItems } from "./table-values.ts";

const MAX_INCLUDES = 100;

export interface AliasTarget extends Target {
  /** Written `\name`: not to be expanded again. */
  readonly isFinal?: boolean;
}

function unquote(item: string): string {
  // Both "|command argument" and |"command argument" are in use.
  const [, bar, quoted] = /^(\|?)\s*"((?:[^"\\]|\\.)*)"$/s.exec(item) ?? [];
  return quoted === undefined ? item : bar + quoted.replace(/\\(.)/gs, "$1");
}

function fixedTransportOf(text: string, rule: string): TransportChoice | undefined {
  if (text === NULL_DEVICE.nextHop) return { ...NULL_DEVICE, rule };
  if (text.startsWith("/")) return { transport: "alias-file", nextHop: text, rule };
  if (!text.startsWith("|")) return undefined;
  return { transport: "alias-command", nextHop: text.slice(1).trim(), rule };
}

export async function findInAliasFiles(
  config: Config,
  lookups: Lookups,
  address: Address,
): Promise<{ targets: AliasTarget[]; rule: string } | undefined> {
  const files = config.routing.alias_files;
  if (files.length === 0 || !lookups.isOwnSite(address.domain)) return undefined;
  const entry = await lookups.first(files, [address.local, lookups.split(address).base.local]);
  if (!entry) return undefined;

  const targets: AliasTarget[] = [];
  const included = new Set<string>();
  const lists: Found[] = [entry];
  for (const { value, rule } of lists) {
    for (const item of splitItems(value)) {
      const [, path] = /^:include:\s*(.+)$/i.exec(unquote(item)) ?? [];
      const fixedTransport = fixedTransportOf(unquote(item), rule);
      if (fixedTransport) {
        targets.push({ local: address.local, domain: address.domain, fixedTransport });
      } else if (!path) {
        for (const text of addressTexts(item)) {
          const target = readAddress(text.replace(/^\\/, ""), rule, config.domains[0]);
          targets.push({ ...target, isFinal: text.startsWith("\\") });
        }
      } else if (!included.has(path)) {
        included.add(path);
        if (included.size > MAX_INCLUDES) {
          throw misconfigured(rule, "Alias includes too many files");
        }
        const list = await lookups.first([new TableName("include", path)], [""]);
        if (list) lists.push(list);
      }
    }
  }
  return { targets, rule: entry.rule };
}
