import { writeFileSync } from "node:fs";
import { connect, createServer, type Socket } from "node:net";
import { testConfig } from "../../support/config.ts";
import { scratchFolder } from "../../support/folder.ts";
import { runPillarbox, spawnServer } from "../../support/process.ts";

const TRUSTING = 'smtp.trusted_networks = ["127.0.0.1"]';

/** A config and a data folder, for `using`. With a `url` of "" the store is SQLite. */
export function nodeFolder(url: string, toml = "") {
  const folder = scratchFolder();
  const configPath = folder.join("config.toml");
  const setUrl = (to: string) => writeFileSync(configPath, testConfig(`${TRUSTING}\n${toml}`, to));
  setUrl(url);
  const run = (...args: string[]) => runPillarbox([...args, "-c", configPath]);
  return { ...folder, configPath, setUrl, run };
}

/** Servers that start at the same moment, each in a folder of its own. For `await using`. */
export async function startNodes(count: number, url: string, toml = "") {
  await using stack = new AsyncDisposableStack();
  const folders = Array.from({ length: count }, () => stack.use(nodeFolder(url, toml)));
  const starts = folders.map(async (folder) => ({
    ...stack.use(await spawnServer(folder.configPath)),
    folder,
  }));
  await Promise.allSettled(starts);
  const nodes = await Promise.all(starts);
  const running = stack.move();
  return Object.assign(nodes, { [Symbol.asyncDispose]: () => running.disposeAsync() });
}

/** Stands between a node and a PostgreSQL without TLS, to break connections. For `using`. */
export async function startFaultyLine(targetPort: number) {
  const sockets = new Set<Socket>();
  const line = {
    port: 0,
    isDown: false,
    /** What to lose of the commit that stores `text`. The line is down from then on. */
    fault: undefined as { text: string; lose: "request" | "answer" } | undefined,
    cut() {
      line.isDown = true;
      server.close();
      for (const socket of sockets) socket.destroy();
    },
    async mend() {
      await new Promise<void>((resolve) => server.listen(line.port, "127.0.0.1", resolve));
      line.port = (server.address() as { port: number }).port;
      line.isDown = false;
    },
    [Symbol.dispose]: () => line.cut(),
  };
  const server = createServer({ noDelay: true }, (client) => {
    const database = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    for (const socket of [client, database]) {
      sockets.add(socket);
      socket.on("error", () => {});
      socket.on("close", () => sockets.delete(socket) && client.destroy() && database.destroy());
    }
    let lose: string | undefined;
    client.on("data", (data) => {
      if (line.fault && data.includes(line.fault.text)) {
        lose = line.fault.lose;
        line.fault = undefined;
      }
      if (lose === "request" && /COMMIT[;\0]/.test(data.toString("latin1"))) line.cut();
      else database.write(data);
    });
    database.on("data", (data) => {
      if (lose === "answer" && data.includes("COMMIT\0")) line.cut();
      else client.write(data);
    });
  });
  await line.mend();
  return line;
}
