import { type DkimRecord, hasAdminKeys, ownDkimRecords } from "../../authenticity/dkim-keys.ts";
import { beginRotation, signingGeneration } from "../../authenticity/dkim-rotation.ts";
import { loadConfig } from "../../config/load.ts";
import { withSharedKeys } from "../../store/shared-keys.ts";
import type { Store } from "../../store/store.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { knownDomain, printRecords } from "../dkim-records.ts";
import { tell } from "../output.ts";

const BY_ITSELF = "The server signs with these keys once the DNS has shown them for an hour.";
const BY_ADMIN = "When the DNS shows these keys, take the domain's entries out of dkim.keys.";

export const command: Command = {
  summary: "Make new DKIM keys, and print their records",
  details: `${BY_ITSELF}\nUntil then, asking again prints the same records.`,
  operands: ["DOMAIN"],
  flags: { "--json": { help: "A line of JSON for each record" } },
  example: "pillarbox dkim rotate example.org",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const domain = knownDomain(config.domains, invocation.operands[0] ?? "");
    const isAdmins = hasAdminKeys(config, domain);
    const rotate = async (store: Store): Promise<DkimRecord[]> => {
      if (isAdmins) return ownDkimRecords(config, domain, await signingGeneration(store, domain));
      const made = await beginRotation({ config: () => config, store, now: Date.now }, domain);
      if (!made) throw new CommandError("temporary", "the keys are being changed; try again");
      return made;
    };
    const records = await withStore(config, (store) =>
      withSharedKeys(config.data_dir, store, () => rotate(store)),
    );
    if (!records) throw new CommandError("unavailable", "start the server once, to make its store");
    await printRecords(invocation, records);
    await tell(isAdmins ? BY_ADMIN : BY_ITSELF);
  },
};
