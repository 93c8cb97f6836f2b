// A config needs a host name and domains, which Dovecot hardly knows. Postfix has the last word.
import { hostname } from "node:os";
import type { Table } from "../../config/toml/keys.ts";
import { normalizeDomain } from "../../message/address.ts";
import { readListFile } from "../settings/files.ts";
import { unwritten } from "../settings/plan.ts";
import { unique } from "../settings/rules.ts";
import { shortVariables } from "./database.ts";
import { type Dovecot, find, findFor } from "./source.ts";

async function domainsOfUsers(directories: readonly Table[]): Promise<string[]> {
  const files = directories.filter(({ type }) => type === "passwd-file");
  const texts = await Promise.all(
    files.map(({ path }) => readListFile(String(path)).catch(() => "")),
  );
  return texts.flatMap((text) => text.match(/(?<=^[^#:@\n]{1,64}@)[^:\s]+/gm) ?? []);
}

export async function carryNames(
  dovecot: Dovecot,
  directories: readonly Table[],
  given: readonly string[],
): Promise<void> {
  const { plan, root } = dovecot;
  const own = findFor(dovecot, "lmtp", "hostname");
  const host = normalizeDomain(own?.value || hostname()) ?? "localhost";
  plan.carry(
    own ?? unwritten("hostname"),
    "hostname",
    host.includes(".") ? host : `${host}.localdomain`,
    "guess",
  );

  const realm = find(root, "auth_default_realm", "auth_default_domain");
  if (realm?.value) plan.carry(realm, "login.default_realm", realm.value);
  const postmaster = findFor(dovecot, "lmtp", "postmaster_address")?.value.split("@")[1];
  const found = [realm?.value, ...(await domainsOfUsers(directories)), postmaster];
  const domains = unique(found.flatMap((name) => normalizeDomain(name ?? "") ?? []));
  const from = unwritten("domains");
  if (given.length > 0) plan.carry(from, "domains", given, "add");
  else {
    plan.carry(
      from,
      "domains",
      domains.length > 0 ? domains : [host.includes(".") ? host : `${host}.localdomain`],
      "guess",
    );
    plan.say(
      from,
      "carried-over",
      "Dovecot has no list of them. Unless the config had one, it is a guess until `import postfix` or --domain.",
    );
  }

  const format = find(root, "auth_username_format");
  if (format && /^(?:%L?(?:[un]|\{user(?:name)?\}|n@%L?d))?$/.test(shortVariables(format.value))) {
    plan.say(
      format,
      /%L?(?:n$|\{username)/.test(shortVariables(format.value)) ? "unsupported" : "not-needed",
      "Letter case never matters. Users without a domain in a file are in login.default_realm alone.",
    );
  }
}
