import type { Table } from "../../config/toml/keys.ts";
import { compact, isYes, unique, words } from "../settings/rules.ts";
import type { Line } from "./conf.ts";
import { type Database, take, templateOf } from "./database.ts";
import { type Dovecot, pathOf, sectionsOf } from "./source.ts";

const USUAL_FILTER = "(&(objectClass=posixAccount)(uid=%u))";
const SCOPES = new Map(Object.entries({ onelevel: "one", base: "base" }));
const GUARDS = /^(?:allow_nets|allow_real_nets|nologin|fail)$/;

/** For each of Dovecot's fields, the attribute that it comes from. */
function attributesOf(dovecot: Dovecot, database: Database, key: string): Map<string, string> {
  const old = take(dovecot, database, key);
  const pairs = (old?.value.split(",") ?? []).map((pair) => {
    const [attribute = "", field = attribute, template = ""] = pair
      .trim()
      .split(/=(.*?)(?:=(.*))?$/);
    return { line: old as Line, field, source: attribute ? `%{ldap:${attribute}}` : template };
  });
  for (const line of sectionsOf(database.section, "fields").flatMap(({ lines }) => lines)) {
    pairs.push({ line, field: line.key, source: line.value });
  }
  const attributes = new Map<string, string>();
  for (const { line, field, source } of pairs) {
    const name = field.replace(/^userdb_/, "");
    const [, attribute] = /%\{ldap:([\w-]+)/.exec(source) ?? [];
    if (GUARDS.test(name)) {
      dovecot.plan.block(line, `LDAP gives no ${name} here. Say it in the filter.`);
    }
    if (!attribute || !/^(?:user|password|quota_rule|quota_storage_size)$/.test(name)) continue;
    attributes.set(name, attribute);
    dovecot.plan.used("directories", line);
  }
  return attributes;
}

export function ldapServer(dovecot: Dovecot, database: Database): Table | undefined {
  const get = (...keys: string[]): Line | undefined => take(dovecot, database, ...keys);
  const urls = words(get("ldap_uris")?.value ?? "");
  const hosts = words(get("hosts")?.value ?? "").map((host) => `ldap://${host}`);
  if (urls.length + hosts.length === 0) return undefined;
  const [dn, password] = [get("dn", "ldap_auth_dn"), get("dnpass", "ldap_auth_dn_password")];
  const authorities = get("tls_ca_cert_file", "ssl_client_ca_file");
  return {
    type: "ldap",
    url: compact(urls.length > 0 ? urls : hosts),
    ...(isYes(get("tls", "ldap_starttls")) && { starttls: true }),
    ...(authorities && { ca_file: pathOf(dovecot, authorities) }),
    ...(dn && { bind_dn: dn.value, bind_password: password?.value ?? "" }),
    base: templateOf(database, get("ldap_base")?.value ?? ""),
  };
}

export function ldapDirectory(
  dovecot: Dovecot,
  passdb: Database,
  userdb?: Database,
): Table | undefined {
  const get = (...keys: string[]): Line | undefined => take(dovecot, passdb, ...keys);
  const server = ldapServer(dovecot, passdb);
  if (!server) return undefined;
  const binds = isYes(get("auth_bind", "passdb_ldap_bind"));
  const entry = binds ? get("auth_bind_userdn", "passdb_ldap_bind_userdn") : undefined;
  const scope = entry ? "base" : SCOPES.get(get("ldap_scope")?.value ?? "");

  // Dovecot lets in only whom both filters find.
  const passFilter =
    get("pass_filter", "passdb_ldap_filter")?.value ?? (entry ? undefined : USUAL_FILTER);
  const userFilter =
    userdb && (take(dovecot, userdb, "user_filter", "userdb_ldap_filter")?.value ?? USUAL_FILTER);
  const filters = unique([passFilter, userFilter].flatMap((one) => one ?? []));
  if (entry && filters.length === 0) filters.push(`(${entry.value.split(",")[0]})`);
  const bracketed = filters.map((one) => (one.startsWith("(") ? one : `(${one})`));
  const filter = templateOf(
    passdb,
    filters.length > 1 ? `(&${bracketed.join("")})` : bracketed.join(""),
  );
  if (filters.length > 1) {
    dovecot.plan.say(
      passdb.from,
      "carried-over",
      "Stricter: only whom both filters find can log in or get mail.",
    );
  }
  if (/\(uid=%L?u\)/.test(filter)) {
    dovecot.plan.say(
      passdb.from,
      "carried-over",
      "%u is the whole address here. If uid has no domain, write %n.",
    );
  }

  const fields = attributesOf(dovecot, passdb, "pass_attrs");
  const all = new Map([...fields, ...(userdb ? attributesOf(dovecot, userdb, "user_attrs") : [])]);
  const quota = all.get("quota_rule") ?? all.get("quota_storage_size");
  const scheme = get("default_pass_scheme", "passdb_default_password_scheme");
  return {
    ...server,
    ...(entry && { base: templateOf(passdb, entry.value) }),
    ...(scope && { scope }),
    filter,
    ...(fields.has("user") && { name_attribute: fields.get("user") }),
    ...(!binds && { password_attribute: fields.get("password") ?? "userPassword" }),
    ...(!binds && scheme && { default_scheme: scheme.value }),
    ...(quota && { quota_attribute: quota }),
  };
}
