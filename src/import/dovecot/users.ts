// Each passdb becomes a directory, together with the userdb that has the same source.
import { join } from "node:path";
import type { Table } from "../../config/toml/keys.ts";
import { isYes } from "../settings/rules.ts";
import { allLines, type Line } from "./conf.ts";
import { type Database, openDatabase, shortVariables, take } from "./database.ts";
import { ldapDirectory, ldapServer } from "./ldap.ts";
import { findPamGuard } from "./pam.ts";
import { type Dovecot, find, pathOf, sectionsOf } from "./source.ts";
import { sqlDirectory, sqlServer } from "./sql.ts";

const SYSTEM = /^(?:pam|shadow|passwd|bsdauth)$/;
const NO_SOURCE = /^(?:static|prefetch)$/;

function passwdFile(dovecot: Dovecot, database: Database): Table | undefined {
  const line = take(dovecot, database, "args", "passwd_file_path");
  if (!line) return undefined;
  const [, options = "", path = ""] = /^((?:\w+=\S*\s+)*)(.*)$/s.exec(line.value) ?? [];
  const format = shortVariables(/username_format=(\S+)/.exec(options)?.[1] ?? "%u");
  if (path.includes("%") || !/^%L?(?:[un]|n@%L?d)$/.test(format)) return undefined;
  const scheme =
    /scheme=(\S+)/.exec(options)?.[1] ??
    take(dovecot, database, "passdb_default_password_scheme")?.value;
  const isUsual = !scheme || scheme.toUpperCase() === "CRYPT";
  return {
    type: "passwd-file",
    path: pathOf(dovecot, line, path),
    ...(!isUsual && { default_scheme: scheme }),
  };
}

async function systemAccounts(
  dovecot: Dovecot,
  { from, driver, section }: Database,
): Promise<Table> {
  const { plan, root, folder } = dovecot;
  plan.say(from, "carried-over", "/etc/shadow is read, and PAM and NSS are not asked.");
  const args = find(section, "args", "service_name", "pam_service_name");
  plan.used("directories", args);
  const file =
    driver === "pam" && (await findPamGuard(join(folder, "../pam.d"), args?.value ?? ""));
  if (file) {
    plan.block(
      from,
      `pam.d/${file} has rules on who may log in. Use a deny list, or a checkpassword program.`,
    );
  }
  const lowest = find(root, "first_valid_uid");
  plan.used("directories", lowest);
  return {
    type: "system",
    ...(Number(lowest?.value) > 1000 && { min_uid: Number(lowest?.value) }),
  };
}

/** Equal for a passdb and a userdb that know the same users. */
function sourceOf(dovecot: Dovecot, database: Database): string {
  const { driver } = database;
  if (driver === "sql") return JSON.stringify(sqlServer(dovecot, database)) ?? driver;
  if (driver === "ldap") return JSON.stringify(ldapServer(dovecot, database)) ?? driver;
  if (driver === "passwd-file") return String(passwdFile(dovecot, database)?.path);
  return SYSTEM.test(driver) ? "system" : driver;
}

async function directoryOf(
  dovecot: Dovecot,
  passdb: Database,
  userdb?: Database,
): Promise<Table | undefined> {
  const { driver } = passdb;
  if (driver === "passwd-file") return passwdFile(dovecot, passdb);
  if (driver === "sql") return sqlDirectory(dovecot, passdb, userdb);
  if (driver === "ldap") return ldapDirectory(dovecot, passdb, userdb);
  if (SYSTEM.test(driver)) return systemAccounts(dovecot, passdb);
  const program = driver === "checkpassword" ? take(dovecot, passdb, "args") : undefined;
  return program && { type: "checkpassword", command: program.value.split(/\s+/) };
}

function flagOf({ section }: Database, name: string): Line | undefined {
  const line = find(section, name, `passdb_${name}`);
  return isYes(line) ? line : undefined;
}

function leaveOut(
  { plan }: Dovecot,
  { from, section }: Database,
  status: "unsupported" | "not-needed",
  note: string,
): void {
  for (const setting of new Set([from, ...allLines(section)])) plan.say(setting, status, note);
}

function accountForUserdbs(
  dovecot: Dovecot,
  userdbs: Database[],
  paired: Set<Database>,
  hasUnpaired: boolean,
): void {
  const { plan } = dovecot;
  const takesAll = userdbs.some(({ driver }) => driver === "static");
  for (const userdb of userdbs) {
    const { from, driver } = userdb;
    if (NO_SOURCE.test(driver)) {
      plan.say(from, "not-needed", "Users need no uid and no home.");
    } else if (hasUnpaired && !takesAll) {
      plan.block(from, "Users whom this does not know could log in, since a passdb alone decides.");
    } else if (paired.has(userdb)) {
      plan.used("directories", from);
    } else {
      const note = "It has no passdb, so its users get no mail. Add a directory for them.";
      plan.say(from, "unsupported", note);
    }
  }
}

/** Gives the directories. */
export async function carryUsers(dovecot: Dovecot): Promise<Table[]> {
  const { plan, root } = dovecot;
  const open = async (type: string): Promise<Database[]> => {
    const databases: Database[] = [];
    for (const section of sectionsOf(root, type)) {
      databases.push(await openDatabase(dovecot, section));
    }
    return databases;
  };
  const [passdbs, userdbs] = [await open("passdb"), await open("userdb")];
  const directories: Table[] = [];
  const paired = new Set<Database>();
  let hasUnpaired = false;
  for (const passdb of passdbs) {
    if (flagOf(passdb, "master")) {
      leaveOut(
        dovecot,
        passdb,
        "unsupported",
        "Nobody can log in as another, unless you name them in login.master_users.",
      );
      continue;
    }
    const denies = flagOf(passdb, "deny");
    const userdb = userdbs.find(
      (one) => !denies && sourceOf(dovecot, one) === sourceOf(dovecot, passdb),
    );
    const found = await directoryOf(dovecot, passdb, userdb);
    if (!found || (denies && found.type !== "passwd-file")) {
      const advice = denies
        ? "Put the users that it denies in a file"
        : "Its users could not log in. Add a directory for them";
      plan.block(
        passdb.from,
        `This passdb cannot be carried over. ${advice}; see docs/accounts.md.`,
      );
      continue;
    }
    if (userdb) paired.add(userdb);
    hasUnpaired ||= !userdb && !denies;
    const directory = denies ? { type: "deny", path: found.path } : found;
    directories.push(directory);
    plan.used("directories", denies);
    plan.carry(passdb.from, "directories", [directory], "add");
  }
  accountForUserdbs(dovecot, userdbs, paired, hasUnpaired);
  return directories;
}
