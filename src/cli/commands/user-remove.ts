import { changeConfig } from "../../config/change.ts";
import { removeKey } from "../../config/toml/edit.ts";
import { parseAddressKey } from "../../message/address.ts";
import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { print } from "../output.ts";
import { reloadAfterChange } from "../reloading.ts";
import { requireUser } from "../users.ts";

export const command: Command = {
  summary: "Remove a user from the config, keeping the mail",
  operands: ["ADDRESS"],
  example: "pillarbox user remove alice@example.org",
  async run(invocation): Promise<void> {
    const [address = ""] = invocation.operands;
    const config = await changeConfig(configPath(invocation), (text, document) =>
      removeKey(text, requireUser(document, address)),
    );
    await print(`Removed ${address}. The mail is kept in ${config.data_dir}:`);
    await print("a user added with this address gets it back.");
    try {
      await reloadAfterChange(config);
    } finally {
      // Or the old devices would get into the mailbox of whoever has this address next.
      const account = parseAddressKey(address) ?? address;
      await withStore(config, async (store) => {
        await store.write("removeAppPasswords", { account });
        await store.write("removeTokensOf", account);
        await store.write("removeWebSessionsOf", account);
      });
    }
  },
};
