import { addBan } from "../../accounts/bans/manage.ts";
import { changeBans, describeBan } from "../bans.ts";
import type { Command } from "../command.ts";
import { print } from "../output.ts";
import { readTimeFlag } from "../time-flag.ts";

export const command: Command = {
  summary: "Shut an address or a network out of every listener",
  details: "An IPv6 address stands for its /64. Connections that are logged in stay.",
  operands: ["NETWORK"],
  flags: {
    "--for": { value: "TIME", help: "How long, such as 12h or 7d. Without it: until removed" },
    "--reason": { value: "TEXT", help: "A note for `ban list`" },
  },
  example: "pillarbox ban add 192.0.2.0/24 --for 7d",
  async run(invocation): Promise<void> {
    const request = {
      network: invocation.operands[0] ?? "",
      time: readTimeFlag(invocation, "--for"),
      reason: invocation.flags.get("--reason"),
    };
    const ban = await changeBans(invocation, (store, config) =>
      addBan(store, config, request, Date.now()),
    );
    await print(`Banned ${describeBan(ban)}`);
  },
};
