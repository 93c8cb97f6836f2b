import { existsSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "../../config/load.ts";
import { hasEarlierFormat } from "../../store/migrations/check.ts";
import { findCorruption } from "../../store/sqlite/frozen.ts";
import { DATABASE_FILE } from "../../store/store.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { printDamage, reportDamage } from "../damage.ts";
import { becomeOwnerOf, withStore } from "../data-folder.ts";
import { counted, print } from "../output.ts";

export const command: Command = {
  summary: "Check the database, and every message against its checksum",
  details:
    "It mends nothing, and the server may be running. The exit code is 1 if there is damage.",
  flags: { "--json": { help: "A line of JSON for each problem, and nothing else" } },
  example: "pillarbox verify",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const asJson = invocation.flags.has("--json");
    becomeOwnerOf(config.data_dir);
    const database = join(config.data_dir, DATABASE_FILE);
    const isSqlite = !config.store.url && existsSync(database);
    const corruption = isSqlite ? findCorruption(database) : [];
    for (const problem of corruption) await printDamage({ problem }, asJson);

    if (corruption.length > 0 && (await hasEarlierFormat({ dataDir: config.data_dir }))) {
      const problem = "the database is damaged, so it was not migrated and no message was checked";
      throw new CommandError("failure", `${problem}; keep your last backup safe`);
    }

    const result = await withStore(config, (store) => reportDamage(store, asJson)).catch(
      (error: unknown) => {
        // Then this is only one more sign of it.
        if (corruption.length === 0) throw error;
        return undefined;
      },
    );
    const problems = corruption.length + (result?.problems ?? 0);
    if (problems > 0) {
      throw new CommandError(
        "failure",
        `found ${counted(problems, "problem")}; keep your last backup safe`,
      );
    }
    if (!result) throw new CommandError("noInput", `${config.data_dir} holds no mail yet`);
    if (!asJson) await print(`No damage in ${counted(result.checked, "message")}.`);
  },
};
