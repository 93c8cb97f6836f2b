import type { DomainPattern } from "../config/sections/routing.ts";
import { found, type Lookup, lookUpFirst, NOT_FOUND } from "./table.ts";
import type { Tables } from "./tables.ts";

/** `a.example.org`, then `.example.org` and `.org`. */
export function domainKeys(domain: string): string[] {
  if (domain.startsWith("[")) return [domain];
  return [domain, ...[...domain.matchAll(/\./g)].map(({ index }) => domain.slice(index))];
}

/** In a table, only the presence of a key counts. */
export async function findInDomainList(
  tables: Pick<Tables, "get">,
  list: readonly DomainPattern[],
  domain: string,
): Promise<Lookup> {
  for (const entry of list) {
    const keys = domainKeys(domain);
    if (typeof entry === "string") {
      if (keys.includes(entry)) return found(entry, entry);
      continue;
    }
    const result = await lookUpFirst([tables.get(entry)], keys);
    if (result.status !== "not-found") return result;
  }
  return NOT_FOUND;
}
