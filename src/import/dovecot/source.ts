// An installation of Dovecot, as the topics see it.
import { resolve } from "node:path";
import { locateFile } from "../settings/files.ts";
import type { Plan, Setting } from "../settings/plan.ts";
import { isYes, words } from "../settings/rules.ts";
import { type Line, type Section, titleOf } from "./conf.ts";

export interface Dovecot {
  readonly plan: Plan;
  readonly root: Section;
  readonly folder: string;
  /** The files of SQL and LDAP settings that have been read. */
  readonly sideFiles: Map<string, Section>;
}

export function sectionsOf(section: Section | undefined, type: string, label?: string): Section[] {
  return (section?.sections ?? []).filter(
    (one) => one.type === type && (label ?? one.label) === one.label,
  );
}

/** The first of `keys` that is set. In 2.4, `ssl_server { cert_file }` is `ssl_server_cert_file`. */
export function find(section: Section | undefined, ...keys: string[]): Line | undefined {
  for (const key of keys) {
    const own = section?.lines.findLast((line) => line.key === key);
    if (own) return own;
    for (const inner of section?.sections ?? []) {
      if (inner.label || !key.startsWith(`${inner.type}_`)) continue;
      const nested = find(inner, key.slice(inner.type.length + 1), key);
      if (nested) return nested;
    }
  }
  return undefined;
}

/** What holds for one protocol: its own section's setting, or else the general one. */
export function findFor({ root }: Dovecot, protocol: string, ...keys: string[]): Line | undefined {
  const applying = sectionsOf(root, "protocol").filter(({ label }) =>
    label.startsWith("!") ? label !== `!${protocol}` : label === protocol,
  );
  return [...applying.toReversed(), root].map((section) => find(section, ...keys)).find(Boolean);
}

/** A list, which 2.4 can also write as a section of `word = yes`. */
export function listed(
  { plan, root }: Dovecot,
  key: string,
  otherwise: string,
  target: string,
): string[] {
  const line = find(root, key);
  const switches = sectionsOf(root, key).flatMap(({ lines }) => lines);
  plan.used(target, line, ...switches);
  const list = new Set(words((line?.value ?? otherwise).toLowerCase()));
  for (const one of switches) {
    if (isYes(one)) list.add(one.key);
    else list.delete(one.key);
  }
  return [...list];
}

/** For the report, where a whole section has one fate. */
export function asSetting(section: Section): Setting {
  return { name: titleOf(section), value: "yes", place: section.place };
}

export function pathOf({ folder }: Dovecot, line: Line, written = line.value): string {
  return locateFile(resolve(line.folder, written.replace(/^<\s*/, "")), folder, "/etc/dovecot");
}

/** `512M` or `30 days`, in the units that config.toml takes. */
export function amount(value: string): string {
  return value
    .replace(/^(\d+)\s*([kmgt])i?b?$/i, (_, number, unit) => `${number}${unit.toUpperCase()}B`)
    .replace(/^unlimited$/, "0");
}

export function time(value: string): string {
  return value.toLowerCase().replace(/^(\d+)\s*(?:(ms)ecs?|(ms|[smhdw])[a-z]*)$/, "$1$2$3");
}
