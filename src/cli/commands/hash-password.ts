import { hashForScram } from "../../accounts/schemes/scram-keys.ts";
import type { Command } from "../command.ts";
import { print } from "../output.ts";
import { PASSWORD_HELP, readPasswordHash } from "../password-input.ts";

export const command: Command = {
  summary: "Print a password's hash, for the config",
  details: PASSWORD_HELP,
  flags: { "--scram": { help: "A SCRAM-SHA-256 secret, in place of an Argon2id hash" } },
  example: "pillarbox hash-password < password.txt",
  async run({ flags }): Promise<void> {
    await print(await readPasswordHash(flags.has("--scram") ? hashForScram : undefined));
  },
};
