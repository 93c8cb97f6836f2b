// The server as a process: its log, its reloads and its end.
import { loadConfig } from "../config/load.ts";
import type { Config } from "../config/schema.ts";
import { errorText, type Log, openLog } from "../log/logger.ts";
import { reportToSystemd, writeReloadResult } from "../server/notify.ts";
import { isRoot } from "../server/privileges.ts";
import { type Server, startServer } from "../server/server.ts";
import { CommandError } from "./command.ts";
import { Demo } from "./demo.ts";
import { tell } from "./output.ts";
import type { Signals } from "./signals.ts";

async function reload(server: Server, load: () => Promise<Config>, output: Log): Promise<void> {
  const { logger: log, setFormat } = output;
  const { data_dir } = server.parts.config();
  const beganAt = Date.now();
  try {
    await server.reload(await load());
    setFormat(server.parts.config().log.format);
    log.info("reloaded");
    await writeReloadResult(data_dir, { beganAt });
  } catch (error) {
    log.error({ error: errorText(error) }, "not reloaded");
    await writeReloadResult(data_dir, { beganAt, error: errorText(error) });
  }
}

export async function serve(path: string, asDemo: boolean, signals: Signals): Promise<void> {
  const written = await loadConfig(path);
  const demo = asDemo ? await Demo.prepare(written) : undefined;
  const complete = (config: Config): Config => demo?.addTo(config) ?? config;
  const output = openLog(written.log);
  const { logger: log, flush } = output;
  // The store commits or does not, whatever happens here, so going on is safer than dropping all.
  process.on("uncaughtException", (error) => log.error({ err: error }, "unexpected error"));
  process.on("unhandledRejection", (error) => log.error({ err: error }, "unexpected error"));

  async function runUntilStopped(): Promise<void> {
    const stopping = new AbortController();
    void signals.stopAsked.then(() => stopping.abort());
    const options = { config: complete(written), log, now: Date.now, stop: stopping.signal };
    const server = await startServer(options).catch((error: unknown) => {
      if (error !== stopping.signal.reason) throw error;
    });
    if (!server) return log.info("stopped, with the store as it was");
    if (isRoot() && !demo) log.warn('running as root: set user = "NAME" in the config');
    using systemd = await reportToSystemd(log);
    log.info("ready");
    signals.reloadWith(() => reload(server, async () => complete(await loadConfig(path)), output));
    if (demo) {
      await flush();
      await tell(demo.welcome(server.listening()));
    }
    await signals.stopAsked;
    log.info("stopping");
    systemd?.stopping();
    await server.stop();
    log.info("stopped");
  }

  async function failOnSecondSignal(): Promise<never> {
    await signals.stopInsisted;
    throw new CommandError("temporary", "stopped at once; mail that was accepted is safe");
  }

  try {
    await Promise.race([runUntilStopped(), failOnSecondSignal()]);
  } finally {
    await flush();
  }
}
