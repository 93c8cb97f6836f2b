import type { Command } from "../command.ts";
import { configPath } from "../config-path.ts";
import { Signals } from "../signals.ts";

export const command: Command = {
  summary: "Run the mail server",
  details:
    "SIGHUP reloads the config. SIGTERM or SIGINT lets what is in flight finish; a second one\nstops at once.",
  flags: { "--demo": { help: "Add a mailbox to try it with; every listener must be on loopback" } },
  example: "pillarbox serve -c /etc/pillarbox/config.toml",
  async run(invocation): Promise<void> {
    // Before the server's code is loaded, which takes long enough for a signal to arrive.
    const signals = new Signals();
    const path = configPath(invocation);
    const { serve } = await import("../serving.ts");
    await serve(path, invocation.flags.has("--demo"), signals);
  },
};
