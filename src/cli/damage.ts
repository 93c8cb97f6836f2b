// What `verify`, `backup` and `restore` share.
import type { Config } from "../config/schema.ts";
import { withoutTerminalControls } from "../log/logger.ts";
import type { Store } from "../store/store.ts";
import type { Damage } from "../store/verify/reads.ts";
import { verifyStore } from "../store/verify/verify.ts";
import { CommandError } from "./command.ts";
import { jsonLine, print } from "./output.ts";
import { showProgress } from "./progress.ts";

export function refusePostgres(config: Config): void {
  if (!config.store.url) return;
  const advice = `use pg_dump, and copy ${config.file} and ${config.data_dir} as files`;
  throw new CommandError("config", `the mail is in PostgreSQL: ${advice}`);
}

export function printDamage(damage: Damage, asJson: boolean): Promise<void> {
  if (asJson) return print(jsonLine(damage));
  const { user, folder, uid, queue_id, problem } = damage;
  const parts = [user, folder, uid && `UID ${uid}`, queue_id && `queue ${queue_id}`];
  const place = parts.filter(Boolean).join(", ") || "database";
  return print(withoutTerminalControls(`${place}: ${problem}`));
}

export async function reportDamage(
  store: Store,
  asJson: boolean,
): Promise<{ checked: number; problems: number }> {
  using meter = showProgress();
  let problems = 0;
  const report = (damage: Damage): Promise<void> => {
    problems++;
    meter.clear();
    return printDamage(damage, asJson);
  };
  const checked = await verifyStore(store, report, meter.progress);
  return { checked, problems };
}
