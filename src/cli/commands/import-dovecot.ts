import { planDovecot } from "../../import/dovecot/import.ts";
import type { Command } from "../command.ts";
import { IMPORT_FLAGS, importSettings } from "../importing-settings.ts";

export const command: Command = {
  summary: "Carry Dovecot's settings and users over into the config",
  details: "FILE and what it includes are only read. The config is made if there is none.",
  operands: ["FILE"],
  flags: IMPORT_FLAGS,
  example: "pillarbox import dovecot /etc/dovecot/dovecot.conf -c /etc/pillarbox/config.toml",
  run: (invocation) => importSettings(invocation, planDovecot),
};
