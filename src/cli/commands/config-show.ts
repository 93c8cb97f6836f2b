import { type Setting, settingsInEffect } from "../../config/in-effect.ts";
import { readDocument } from "../../config/load.ts";
import { hideSecrets } from "../../config/secrets.ts";
import { formatValue } from "../../config/toml/edit.ts";
import { formatKey } from "../../config/toml/keys.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { jsonLine, print } from "../output.ts";
import { SETTINGS } from "../settings/keys.ts";

export function settingLine({ key, value }: Setting): string {
  if (value === undefined) return `# ${formatKey(key)} is not set`;
  return `${formatKey(key)} = ${formatValue(value)}`;
}

function settingJson({ key, value = null, changed }: Setting): string {
  return jsonLine({ key: formatKey(key), value, changed });
}

export const command: Command = {
  summary: "Print the settings that are in effect",
  flags: {
    "--changed": { help: "Only those that differ from their default" },
    "--defaults": { help: "The defaults instead; this needs no config" },
    "--secrets": { help: "Show passwords and other secrets too" },
    "--json": { help: "A line of JSON for each setting" },
  },
  example: "pillarbox config show --changed",
  async run(invocation): Promise<void> {
    const { flags } = invocation;
    if (flags.has("--changed") && flags.has("--defaults")) {
      throw new CommandError("usage", "expected --changed or --defaults, not both");
    }
    const document = flags.has("--defaults") ? {} : await readDocument(configPath(invocation));
    const settings = settingsInEffect(SETTINGS, document)
      .filter(({ changed }) => changed || !flags.has("--changed"))
      .map((one) =>
        flags.has("--secrets") ? one : { ...one, value: hideSecrets(one.value, one.key) },
      );
    await print(settings.map(flags.has("--json") ? settingJson : settingLine).join("\n"));
  },
};
