import { loadConfig } from "../config/load.ts";
import { errorText, openLog } from "../log/logger.ts";
import { startServer } from "../server/server.ts";

export async function serve(configPath: string): Promise<void> {
  process.umask(0o077);
  const config = await loadConfig(configPath);
  const { logger: log, flush } = openLog(config.log);
  // The store commits or does not, whatever happens here, so going on is safer than dropping all.
  process.on("uncaughtException", (error) => log.error({ err: error }, "unexpected error"));
  process.on("unhandledRejection", (error) => log.error({ err: error }, "unexpected error"));
  const stopped = new Promise((resolve) => {
    process.on("SIGTERM", resolve).on("SIGINT", resolve);
  });

  const server = await startServer({ config, log, now: Date.now });
  process.on("SIGHUP", async () => {
    try {
      await server.reload(await loadConfig(configPath));
      log.info("reloaded");
    } catch (error) {
      log.error({ error: errorText(error) }, "not reloaded");
    }
  });
  log.info("ready");
  await stopped;
  log.info("stopping");
  await server.stop();
  log.info("stopped");
  await flush();
}
