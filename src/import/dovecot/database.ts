// A passdb or userdb, whose settings 2.3 keeps in a file of their own and 2.4 in the section.
import { errorText } from "../../log/logger.ts";
import type { Setting } from "../settings/plan.ts";
import { type Line, readConf, type Section } from "./conf.ts";
import { asSetting, type Dovecot, find, pathOf } from "./source.ts";

export interface Database {
  readonly from: Setting;
  readonly driver: string;
  readonly section: Section;
  /** Where its settings are sought, in order. */
  readonly scopes: readonly Section[];
  /** Whether users are known without their domain. */
  readonly hasBareNames: boolean;
}

/** 2.4's `%{user | domain}` and its kin, as `%d`. What has no short form is left for the check. */
export function shortVariables(text: string): string {
  return text.replace(
    /%\{\s*user\s*((?:\|\s*(?:username|domain|lower)\s*)*)\}/g,
    (_, filters: string) => {
      if (filters.includes("domain")) return "%d";
      return filters.includes("username") ? "%n" : "%u";
    },
  );
}

/** A query or filter for Pillarbox, where `%u` always has the domain. */
export function templateOf({ hasBareNames }: Database, text: string): string {
  const short = shortVariables(text);
  return hasBareNames
    ? short.replace(/%%|%L?u/g, (found) => (found === "%%" ? found : "%n"))
    : short;
}

/** Finds a setting, and counts it as carried over. In 2.4, `passdb sql { query }` is `passdb_sql_query`. */
export function take(
  { plan, root }: Dovecot,
  { scopes, section, driver }: Database,
  ...keys: string[]
): Line | undefined {
  for (const scope of scopes) {
    const forms = keys.flatMap((key) => {
      const short = key.replace(`${section.type}_`, "");
      return scope === root ? [key] : [key, short, short.replace(`${driver}_`, "")];
    });
    const line = find(scope, ...forms);
    plan.used("directories", line);
    if (line) return line.value ? line : undefined;
  }
  return undefined;
}

async function sideFile(dovecot: Dovecot, args: Line): Promise<Section | undefined> {
  const path = pathOf(dovecot, args);
  try {
    const file = dovecot.sideFiles.get(path) ?? (await readConf(path));
    dovecot.sideFiles.set(path, file);
    dovecot.plan.used("directories", args);
    return file;
  } catch (error) {
    dovecot.plan.block(args, `${errorText(error)}.`);
    return undefined;
  }
}

export async function openDatabase(dovecot: Dovecot, section: Section): Promise<Database> {
  const line = find(section, "driver", `${section.type}_driver`);
  const driver = line?.value ?? section.label;
  const args = find(section, "args");
  const file = args && /^(?:sql|ldap)$/.test(driver) ? await sideFile(dovecot, args) : undefined;
  const format =
    find(section, "auth_username_format") ?? find(dovecot.root, "auth_username_format");
  const hasBareNames = /^%L?(?:n|\{username\})$/.test(shortVariables(format?.value ?? ""));
  const scopes = file ? [file] : [section, dovecot.root];
  return { from: line ?? asSetting(section), driver, section, scopes, hasBareNames };
}
