// ldap_table(5).
import { FilterParser } from "ldapts";
import {
  ANY_ENTRY,
  escapeDnValue,
  escapeFilterValue,
  LdapClient,
  type LdapSearch,
  type LdapSettings,
} from "./ldap-client.ts";
import { checkTemplate, expand, MAX_RESULTS, Parameters, queryBackend } from "./query.ts";
import type { OpenBackend } from "./table.ts";

type Place = Pick<LdapSearch, "base" | "scope" | "filter">;

function readUrls(parameters: Parameters): string[] {
  const port = parameters.count("server_port", 389);
  return parameters.list("server_host", "localhost").map((host) => {
    if (/^ldapi:\/\/./i.test(host)) return host;
    const withPort = /:\d+$/.test(host) ? host : `${host}:${port}`;
    const url = /^ldaps?:\/\//i.test(host) ? host : `ldap://${withPort}`;
    if (!URL.canParse(url)) {
      throw parameters.problem("server_host", "expected a host or an LDAP URL");
    }
    return url;
  });
}

async function readSettings(parameters: Parameters): Promise<LdapSettings> {
  const binds = parameters.choice("bind", ["yes", "simple", "no", "none"]);
  const bind = { dn: parameters.text("bind_dn") ?? "", password: parameters.text("bind_pw") ?? "" };
  // Version 3 is spoken in any case, and every server knows it.
  parameters.choice("version", ["3", "2"]);
  return {
    urls: readUrls(parameters),
    startTls: parameters.flag("start_tls"),
    bind: binds === "yes" || binds === "simple" ? bind : undefined,
    timeoutMs: (parameters.count("timeout", 0) || 10) * 1000,
    tls: {
      ca: await parameters.content("tls_ca_cert_file"),
      cert: await parameters.content("tls_cert"),
      key: await parameters.content("tls_key"),
      rejectUnauthorized: parameters.flag("tls_require_cert"),
    },
  };
}

function readFilter(parameters: Parameters): string {
  const written = parameters.text("query_filter") || "mailacceptinggeneralid=%s";
  const filter = written.startsWith("(") ? written : `(${written})`;
  // A filter that is spread over several lines has blanks between its parts.
  const compact = filter.replace(/(?<=\)|\([&|!])\s+(?=[()])/g, "");
  checkTemplate(parameters, "query_filter", compact);
  try {
    FilterParser.parseString(compact);
  } catch {
    throw parameters.problem("query_filter", "expected a filter such as (mail=%s)");
  }
  return compact;
}

/** A DN, or an LDAP URL (RFC 4516), whose host is passed over as it is by Postfix. */
function readReference(text: string): Place {
  const [, rest] = /^ldaps?:\/\/[^/]*\/(.*)$/i.exec(text) ?? [];
  if (rest === undefined) return { base: text, scope: "base", filter: ANY_ENTRY };
  const [base = "", , scope, filter] = rest.split("?").map(decodeURIComponent);
  const depth = scope === "sub" || scope === "one" ? scope : "base";
  return { base, scope: depth, filter: filter || ANY_ENTRY };
}

export const openLdap: OpenBackend = async (file, context) => {
  const parameters = await Parameters.read(file, context);
  const client = new LdapClient(await readSettings(parameters));
  const base = checkTemplate(parameters, "search_base", parameters.text("search_base") ?? "");
  const filter = readFilter(parameters);
  const scope = parameters.choice("scope", ["sub", "base", "one"]);
  const maxDepth = parameters.count("recursion_limit", 1000);
  const maxEntries = parameters.count("size_limit", 0) || MAX_RESULTS;
  const names = (name: string, otherwise?: string): string[] =>
    parameters.list(name, otherwise).map((attribute) => attribute.toLowerCase());
  const plain = names("result_attribute", "maildrop");
  const special = names("special_result_attribute");
  const terminal = names("terminal_result_attribute");
  const leaf = names("leaf_result_attribute");
  const attributes = [...new Set([...terminal, ...leaf, ...plain, ...special])];

  /** Follows groups to their members. `seen` ends a loop of groups, and gives each member once. */
  async function collect(place: Place, depth: number, seen: Set<string>): Promise<string[]> {
    if (depth > maxDepth || seen.size > MAX_RESULTS) {
      throw new Error("a group is too large or deep");
    }
    const entries = await client.search({ ...place, attributes });
    // A base that is written out and does not exist is a fault, and must not bounce mail.
    if (!entries && depth === 0 && !base.includes("%")) {
      throw new Error("search_base does not exist");
    }
    if (entries && entries.length > maxEntries) throw new Error("more entries than size_limit");

    const results: string[] = [];
    for (const entry of entries ?? []) {
      const has = (some: string[]): boolean => some.some((name) => entry.attributes.has(name));
      const isTerminal = has(terminal);
      const wanted = isTerminal ? terminal : [...plain, ...(has(special) ? [] : leaf)];
      for (const [name, values] of entry.attributes) {
        if (wanted.includes(name)) results.push(...values);
        else if (special.includes(name) && !isTerminal) {
          for (const reference of values) {
            if (seen.has(reference)) continue;
            seen.add(reference);
            results.push(...(await collect(readReference(reference), depth + 1, seen)));
          }
        }
      }
    }
    return results;
  }

  async function valuesOf(key: string): Promise<string[]> {
    const ownBase = expand(base, key, { quote: escapeDnValue });
    const ownFilter = expand(filter, key, { quote: escapeFilterValue });
    if (ownBase === undefined || ownFilter === undefined) return [];
    return collect({ base: ownBase, scope, filter: ownFilter }, 0, new Set());
  }
  return queryBackend(parameters, context, { valuesOf, close: () => client.close() });
};
