import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { applyMappings, type Mapping } from "../settings/rules.ts";
import type { Line } from "./conf.ts";
import { amount, type Dovecot, find, findFor, pathOf, sectionsOf } from "./source.ts";

const MAPPINGS: readonly Mapping[] = [
  ["sieve_max_script_size", "sieve.max_script_size", amount],
  ["sieve_max_redirects", "sieve.max_redirects", Number],
  ["sieve_quota_max_scripts", "sieve.max_scripts", (value) => Number(value) || 10_000],
  ["sieve_quota_script_count", "sieve.max_scripts", (value) => Number(value) || 10_000],
  ["lmtp_save_to_detail_mailbox", "sieve.detail_folders", (value) => value === "yes"],
];

/** The names of 2.3, for each type of script in 2.4. */
const OLD_KEYS = {
  before: /^sieve_before\d*$/,
  after: /^sieve_after\d*$/,
  default: /^sieve_(?:default|global_path)$/,
  global: /^sieve_global(?:_dir)?$/,
};

function linesOf({ plan, root }: Dovecot, type: keyof typeof OLD_KEYS): Line[] {
  const old = sectionsOf(root, "plugin").flatMap(({ lines }) =>
    lines.filter(({ key }) => OLD_KEYS[type].test(key)),
  );
  const inOrder = [...new Map(old.map((line) => [line.key, line])).values()].sort((one, other) =>
    one.key.localeCompare(other.key, "en", { numeric: true }),
  );
  const current = sectionsOf(root, "sieve_script").flatMap((section) => {
    const [kind, path] = ["type", "path"].map((key) => find(section, key, `sieve_script_${key}`));
    if (kind?.value !== type || !path) return [];
    plan.used("sieve", kind);
    return [path];
  });
  return [...inOrder, ...current].filter(({ value }) => value);
}

function scriptsIn(path: string): string[] {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory()) return [path];
  return readdirSync(path)
    .filter((name) => name.endsWith(".sieve"))
    .sort()
    .map((name) => join(path, name));
}

export function carrySieve(dovecot: Dovecot): void {
  const { plan, root } = dovecot;
  const [plugin] = sectionsOf(root, "plugin");
  applyMappings(plan, MAPPINGS, (name) => find(plugin, name) ?? findFor(dovecot, "lmtp", name));
  for (const type of ["before", "after", "default", "global"] as const) {
    for (const line of linesOf(dovecot, type)) {
      const location = line.value.replace(/^file:/, "").replace(/;.*/, "");
      if (/[%~]|^\w+:/.test(location)) {
        plan.block(line, "The admin's scripts are files that are the same for all users.");
        continue;
      }
      const path = pathOf(dovecot, line, location);
      if (type === "global") plan.carry(line, "sieve.global_dir", path);
      else if (type === "default") plan.carry(line, "sieve.default", path);
      else plan.carry(line, ["sieve", type], scriptsIn(path), "add");
    }
  }
}
