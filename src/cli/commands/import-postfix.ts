import { planPostfix } from "../../import/postfix/import.ts";
import type { Command } from "../command.ts";
import { IMPORT_FLAGS, importSettings } from "../importing-settings.ts";

export const command: Command = {
  summary: "Carry Postfix's and OpenDKIM's settings over into the config",
  details: "DIR has main.cf and master.cf, and is only read. The config is made if there is none.",
  operands: ["DIR"],
  flags: {
    "--opendkim": { help: "OpenDKIM's config, if it is not beside DIR", value: "FILE" },
    ...IMPORT_FLAGS,
  },
  example: "pillarbox import postfix /etc/postfix -c /etc/pillarbox/config.toml",
  run: (invocation) =>
    importSettings(invocation, (plan, folder, domains) =>
      planPostfix(plan, folder, { domains, opendkim: invocation.flags.get("--opendkim") }),
    ),
};
