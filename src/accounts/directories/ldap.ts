// Users in LDAP: a search, and then either a bind as the user or a hash to compare.
import type { DirectorySettings } from "../../config/sections/directories.ts";
import {
  escapeDnValue,
  escapeFilterValue,
  LdapClient,
  type LdapEntry,
} from "../../tables/ldap-client.ts";
import type { Directory, DirectoryContext, Entry } from "./directory.ts";
import {
  checkVariables,
  expandVariables,
  nameIn,
  namesUser,
  readAuthorities,
  requireUserVariable,
  toEntry,
  toFields,
  VARIABLE,
} from "./fields.ts";

type Settings = DirectorySettings<"ldap">;

async function checkTemplates({ base, filter }: Settings): Promise<void> {
  checkVariables("base", base);
  if (namesUser(base)) checkVariables("filter", filter);
  else requireUserVariable("filter", filter);
  const { FilterParser } = await import("ldapts");
  try {
    FilterParser.parseString(expandVariables(filter, "a@b"));
  } catch {
    throw new Error('expected a filter such as "(&(objectClass=person)(mail=%u))"');
  }
}

export async function openLdap(
  settings: Settings,
  { config }: DirectoryContext,
): Promise<Directory> {
  await checkTemplates(settings);
  const { base, scope, filter, password_attribute, quota_attribute } = settings;
  const tested = /([\w-]+)=%L?(?:[un]|\{user)/.exec(filter + base)?.[1]?.toLowerCase();
  const nameAttribute = settings.name_attribute ?? tested ?? "mail";
  const attributes = [nameAttribute, password_attribute ?? [], quota_attribute ?? []].flat();
  const { bind_dn: dn, bind_password: password } = settings;
  const client = new LdapClient({
    urls: settings.url,
    startTls: settings.starttls,
    tls: { ca: await readAuthorities(config, settings.ca_file) },
    bind: dn && password ? { dn, password } : undefined,
  });

  async function search(base: string, filter: string, sizeLimit?: number): Promise<LdapEntry[]> {
    const entries = await client.search({ base, scope, filter, attributes, sizeLimit });
    if (entries || VARIABLE.test(settings.base)) return entries ?? [];
    // A base that all users share is missing by a fault, which does not make a user unknown.
    throw new Error(`the server has no ${base}, or does not show it to us`);
  }

  async function searchUser(name: string): Promise<LdapEntry | undefined> {
    const [found, another] = await search(
      expandVariables(base, name, escapeDnValue),
      expandVariables(filter, name, escapeFilterValue),
      2,
    );
    if (another) throw new Error("the filter found more than one entry for one user");
    return found;
  }

  function namesOf({ attributes }: LdapEntry, domain?: string): string[] {
    const values = attributes.get(nameAttribute) ?? [];
    return values.flatMap((user) => nameIn(toFields([["user", user]]), config, domain) ?? []);
  }

  async function find(name: string): Promise<Entry | undefined> {
    const found = await searchUser(name);
    if (!found) return undefined;
    const first = (attribute = ""): string | undefined => found.attributes.get(attribute)?.[0];
    // LDAP matches loosely, and `"alice "` must not become an account beside `alice`.
    const names = namesOf(found, name.slice(name.lastIndexOf("@") + 1));
    const quota = first(quota_attribute);
    const fields = toFields([
      ["user", names.includes(name) ? name : names[0]],
      ["password", first(password_attribute)],
      [quota?.startsWith("*:") ? "quota_rule" : "quota", quota],
    ]);
    return toEntry(name, fields, config, settings.default_scheme);
  }

  async function verify(name: string, password: string): Promise<boolean> {
    const found = await searchUser(name);
    return found !== undefined && client.checkPassword(found.dn, password);
  }

  async function list(): Promise<string[]> {
    const anyone = expandVariables(filter, "*@*", () => "*");
    const names: string[] = [];
    for (const domain of VARIABLE.test(base) ? config.domains : [undefined]) {
      const entries = await search(expandVariables(base, `@${domain}`, escapeDnValue), anyone);
      names.push(...entries.flatMap((entry) => namesOf(entry, domain)));
    }
    return names;
  }

  return {
    find,
    verify: password_attribute ? undefined : verify,
    list: namesUser(base) ? undefined : list,
    close: () => client.close(),
  };
}
