import { acmeNames, renewNow } from "../../certificates/acme/renewal.ts";
import { validity } from "../../certificates/pem.ts";
import { loadConfig } from "../../config/load.ts";
import { errorText } from "../../log/logger.ts";
import { acmeDependencies } from "../../server/certificates.ts";
import { type Command, CommandError } from "../command.ts";
import { configPath } from "../config-path.ts";
import { withStore } from "../data-folder.ts";
import { print } from "../output.ts";

export const command: Command = {
  summary: "Order a new certificate now",
  details:
    "The server does this by itself. Use it to try again at once after a failure.\n" +
    "Without webroot or dns_hook, the server must be running to answer the challenge.",
  example: "pillarbox acme renew",
  async run(invocation): Promise<void> {
    const config = await loadConfig(configPath(invocation));
    const { acme } = config;
    if (!acme) throw new CommandError("config", `${config.file} has no [acme] table`);
    const leaf = await withStore(config, async (store) => {
      const surroundings = { store, now: Date.now, signal: new AbortController().signal };
      const pair = await renewNow(acmeDependencies(config, acme, surroundings)).catch(
        (error: unknown) => Promise.reject(new CommandError("unavailable", errorText(error))),
      );
      if (!pair) throw new CommandError("temporary", "an order is already under way");
      return pair.leaf;
    });
    if (!leaf) throw new CommandError("unavailable", "start the server once, to make its store");
    const until = new Date(validity(leaf).to).toISOString().slice(0, 10);
    await print(`The new certificate for ${acmeNames(config).join(", ")} is valid until ${until}.`);
  },
};
