import type { Command } from "../command.ts";
import { print } from "../output.ts";
import { PASSWORD_HELP, readPasswordHash } from "../password-input.ts";

export const command: Command = {
  summary: "Print a password's hash, for the config",
  details: PASSWORD_HELP,
  example: "pillarbox hash-password < password.txt",
  async run(): Promise<void> {
    await print(await readPasswordHash());
  },
};
