import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { print } from "../output.ts";
import { readDeclared } from "../transports/declared.ts";
import { formatLine } from "../transports/line.ts";

export const command: Command = {
  summary: "Print the config's transports, for `transport import`",
  details: "The secrets of webhooks are printed too.",
  example: "pillarbox transport export > transports.txt",
  async run(invocation): Promise<void> {
    for (const [name, settings] of await readDeclared(configPath(invocation))) {
      await print(formatLine(name, settings));
    }
  },
};
