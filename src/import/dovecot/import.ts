import { dirname } from "node:path";
import type { Plan } from "../settings/plan.ts";
import { remarkOnRest } from "../settings/rules.ts";
import { allLines, type Line, readConf } from "./conf.ts";
import { carryCertificates, carryDovecotListeners } from "./listeners.ts";
import { carryFolders, carryQuota } from "./mailboxes.ts";
import { carryNames } from "./names.ts";
import { REMARKS } from "./remarks.ts";
import { carrySieve } from "./sieve.ts";
import type { Dovecot } from "./source.ts";
import { carryUsers } from "./users.ts";

function accountForRest({ plan, root, sideFiles }: Dovecot): void {
  for (const lines of [root, ...sideFiles.values()].map(allLines)) {
    const last = new Map(lines.map((line) => [line.name, line]));
    for (const line of lines) {
      const counts = last.get(line.name) as Line;
      // Nameless databases share their names, and yet each counts.
      const isReplaced = counts !== line && !/(?:^|\/)(?:passdb|userdb)\//.test(line.name);
      if (isReplaced && !plan.has(line)) {
        plan.say(line, "not-needed", `It is set again at ${counts.place}.`);
      }
    }
    remarkOnRest(plan, lines, REMARKS, ({ name, value }) => `${name}=${value}`);
  }
}

/** `path` is absolute. `domains` are hosted ones that the admin has named. */
export async function planDovecot(
  plan: Plan,
  path: string,
  domains: readonly string[],
): Promise<void> {
  const dovecot = { plan, root: await readConf(path), folder: dirname(path), sideFiles: new Map() };
  await carryDovecotListeners(dovecot);
  carryCertificates(dovecot);
  await carryNames(dovecot, await carryUsers(dovecot), domains);
  carryFolders(dovecot);
  carryQuota(dovecot);
  carrySieve(dovecot);
  accountForRest(dovecot);
}
