import { parse } from "smol-toml";
import { removeKey } from "../../config/toml/edit.ts";
import { type Key, valueAt } from "../../config/toml/keys.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { editSettings, spellOutAround } from "../settings/edit.ts";
import { parseKey } from "../settings/keys.ts";

function unset(text: string, key: Key): string {
  const spelled = spellOutAround(text, key);
  return valueAt(parse(spelled), key) === undefined ? text : removeKey(spelled, key);
}

export const command: Command = {
  summary: "Remove settings or tables, and reload a running server",
  details: "The default applies again. A listener is turned off.",
  operands: ["KEY..."],
  example: "pillarbox config unset listen.pop3 listen.pop3s",
  async run(invocation): Promise<void> {
    const keys = invocation.operands.map(parseKey);
    await editSettings(configPath(invocation), (text) => keys.reduce(unset, text));
  },
};
