import { setKey } from "../../config/toml/edit.ts";
import type { Key } from "../../config/toml/keys.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { readPassword } from "../password-input.ts";
import { editSettings, spellOutAround } from "../settings/edit.ts";
import { parseKey, parseValue } from "../settings/keys.ts";

export const command: Command = {
  summary: "Change settings, and reload a running server",
  details:
    "A VALUE is TOML, but text needs no quotes. For - a password is asked for, or read from standard\ninput. Comments and layout are kept, and a change that would leave an error is refused.",
  operands: ["KEY", "VALUE", "[KEY VALUE...]"],
  example: "pillarbox config set smtp.max_message_size 25MB",
  async run(invocation): Promise<void> {
    const { operands } = invocation;
    if (operands.length % 2 !== 0) throw new CommandError("usage", "expected a VALUE for each KEY");
    const path = configPath(invocation);
    const pairs: [Key, unknown][] = [];
    for (let at = 0; at < operands.length; at += 2) {
      const [name = "", typed = ""] = operands.slice(at);
      const key = parseKey(name);
      pairs.push([key, typed === "-" ? await readPassword() : parseValue(key, typed)]);
    }
    await editSettings(path, (original) =>
      pairs.reduce((text, [key, value]) => setKey(spellOutAround(text, key), key, value), original),
    );
  },
};
