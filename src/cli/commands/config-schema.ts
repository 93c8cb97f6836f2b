import { jsonSchema } from "../../config/json-schema.ts";
import { referencePage } from "../../config/reference-page.ts";
import type { Command } from "../command.ts";
import { print } from "../output.ts";
import { SETTINGS } from "../settings/keys.ts";

export const command: Command = {
  summary: "Print a JSON Schema of the config, for editors",
  flags: { "--markdown": { help: "The reference page of every setting instead" } },
  example: "pillarbox config schema > config.schema.json",
  async run({ flags }): Promise<void> {
    if (flags.has("--markdown")) await print(referencePage(SETTINGS));
    else await print(JSON.stringify(jsonSchema(SETTINGS), null, 2));
  },
};
