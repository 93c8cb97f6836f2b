import { settingsInEffect } from "../../config/in-effect.ts";
import { readDocument } from "../../config/load.ts";
import { hideSecrets } from "../../config/secrets.ts";
import { shapeAt } from "../../config/shapes.ts";
import { formatValue } from "../../config/toml/edit.ts";
import { formatKey, startsWith, valueAt } from "../../config/toml/keys.ts";
import { withoutTerminalControls } from "../../log/logger.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { jsonLine, print } from "../output.ts";
import { parseKey, SETTINGS } from "../settings/keys.ts";
import { settingLine } from "./config-show.ts";

export const command: Command = {
  summary: "Print one setting, or those of one table",
  details: "Text is printed without quotes. The exit code is 1 if the setting is not set.",
  operands: ["KEY"],
  flags: {
    "--secrets": { help: "Show it even if it is a secret" },
    "--json": { help: "The value as JSON" },
  },
  example: "pillarbox config get smtp.max_message_size",
  async run(invocation): Promise<void> {
    const { operands, flags } = invocation;
    const key = parseKey(operands[0] ?? "");
    const settings = settingsInEffect(SETTINGS, await readDocument(configPath(invocation))).map(
      (one) => (flags.has("--secrets") ? one : { ...one, value: hideSecrets(one.value, one.key) }),
    );
    const below = settings.filter((one) => one.key.length > key.length && startsWith(one.key, key));
    if (below.length > 0) {
      const pairs = below.map((one) => [formatKey(one.key.slice(key.length)), one.value ?? null]);
      return print(
        flags.has("--json")
          ? jsonLine(Object.fromEntries(pairs))
          : below.map(settingLine).join("\n"),
      );
    }

    const holder = settings.find((one) => startsWith(key, one.key) && one.value !== undefined);
    const value =
      holder &&
      (valueAt(holder.value, key.slice(holder.key.length)) ?? shapeAt(SETTINGS, key)?.default);
    if (value === undefined) throw new CommandError("failure", `${formatKey(key)} is not set`);
    if (flags.has("--json")) return print(jsonLine(value));
    await print(typeof value === "string" ? withoutTerminalControls(value) : formatValue(value));
  },
};
