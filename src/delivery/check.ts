import type { Config } from "../config/schema.ts";
import { findTransport, type TransportSettings } from "../config/sections/transports.ts";
import { errorText } from "../log/logger.ts";
import { findIdentity } from "./process/identity.ts";
import { COMMAND_PATH } from "./process/run.ts";

async function checkTransport(config: Config, settings: TransportSettings): Promise<void> {
  if ("user" in settings && settings.user) await findIdentity(settings.user);
  if (settings.type !== "pipe") return;
  const [program = ""] = settings.command;
  const path = program.includes("/") ? config.resolvePath(program) : program;
  if (!Bun.which(path, { PATH: COMMAND_PATH })) throw new Error(`${path} is no program to run`);
}

/** Throws with a line for each transport whose user or program this machine lacks. */
export async function checkTransports(config: Config): Promise<void> {
  const problems: string[] = [];
  for (const [name, settings] of Object.entries(config.transports)) {
    await checkTransport(config, settings).catch((error: unknown) => {
      problems.push(
        `${config.locate("transports", name)}: transports.${name}: ${errorText(error)}`,
      );
    });
  }
  const filter = config.filters.after_queue?.transport;
  if (filter && !findTransport(config.transports, filter)) {
    const place = config.locate("filters", "after_queue");
    problems.push(`${place}: filters.after_queue: there is no transport "${filter}"`);
  }
  if (problems.length > 0) throw new Error(problems.join("\n"));
}
