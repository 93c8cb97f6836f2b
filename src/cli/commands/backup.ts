import { resolve } from "node:path";
import { loadConfig } from "../../config/load.ts";
import { namedFiles } from "../../config/named-files.ts";
import { makeBackup } from "../../store/backup/make.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { refusePostgres } from "../damage.ts";
import { counted, print } from "../output.ts";
import { showProgress } from "../progress.ts";

export const command: Command = {
  summary: "Copy the mail, keys and config to a folder",
  details:
    "The server may be running. Done again, it writes only what has changed, and the previous backup\nstays whole until the new one is.",
  operands: ["DIR"],
  example: "pillarbox backup /mnt/usb/pillarbox",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    refusePostgres(config);
    const folder = resolve(invocation.operands[0] ?? "");
    using meter = showProgress();
    const { writtenBytes, missingBodies } = await makeBackup({
      dataDir: config.data_dir,
      folder,
      files: await namedFiles(config),
      progress: meter.progress,
    });
    meter.clear();
    await print(`Backed up to ${folder}; wrote ${(writtenBytes / 2 ** 20).toFixed(1)} MB.`);
    if (missingBodies === 0) return;
    const problem = `the data folder lacks the content of ${counted(missingBodies, "message")}`;
    throw new CommandError("failure", `${problem}; \`pillarbox verify\` says which`);
  },
};
