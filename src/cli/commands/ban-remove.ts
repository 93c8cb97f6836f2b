import { removeBan } from "../../accounts/bans/manage.ts";
import { changeBans } from "../bans.ts";
import type { Command } from "../command.ts";
import { print, tell } from "../output.ts";

export const command: Command = {
  summary: "Lift a ban",
  operands: ["NETWORK"],
  example: "pillarbox ban remove 192.0.2.7",
  async run(invocation): Promise<void> {
    const { network, within } = await changeBans(invocation, (store) =>
      removeBan(store, invocation.operands[0] ?? "", Date.now()),
    );
    await print(`Removed the ban on ${network}.`);
    if (within) await tell(`It is still banned as part of ${within}.`);
  },
};
