// Pillarbox as a process of its own: the executable named by PILLARBOX_BINARY, else the source.
import { join } from "node:path";
import type { LogLine } from "./server.ts";
import { eventually } from "./wait.ts";

export const PILLARBOX = process.env.PILLARBOX_BINARY
  ? [process.env.PILLARBOX_BINARY]
  : [process.execPath, join(import.meta.dir, "../../src/main.ts")];

interface Options {
  cwd?: string;
  env?: Record<string, string>;
}

export async function runPillarbox(args: string[], options: Options & { input?: string } = {}) {
  const child = Bun.spawn([...PILLARBOX, ...args], {
    cwd: options.cwd,
    env: { ...process.env, ...options.env },
    stdin: Buffer.from(options.input ?? ""),
    stderr: "pipe",
    timeout: 60_000,
  });
  const [stdout, stderr, code] = await Promise.all([
    child.stdout.text(),
    child.stderr.text(),
    child.exited,
  ]);
  return { stdout, stderr, code };
}

/** Runs `serve` until it is ready, for `await using`. `wrapper` is a command to run it under. */
export async function spawnServer(
  configPath: string,
  { wrapper = [], cwd, env }: Options & { wrapper?: string[] } = {},
) {
  const child = Bun.spawn([...wrapper, ...PILLARBOX, "serve", "-c", configPath], {
    cwd,
    env: { ...process.env, ...env },
    stderr: "pipe",
  });
  const stderr = child.stderr.text();
  const logs: LogLine[] = [];
  const reading = (async () => {
    let partial = "";
    for await (const text of child.stdout.pipeThrough(new TextDecoderStream())) {
      const lines = (partial + text).split("\n");
      partial = lines.pop() ?? "";
      logs.push(...lines.map((line) => JSON.parse(line)));
    }
  })();

  await eventually(async () => {
    if (child.exitCode !== null) throw new Error(`serve exited: ${await stderr}`);
    return logs.some(({ msg }) => msg === "ready");
  }, "serve to be ready").catch((error) => {
    child.kill("SIGKILL");
    throw error;
  });

  const stop = async (signal: NodeJS.Signals = "SIGTERM") => {
    child.kill(signal);
    await reading;
    return child.exited;
  };
  return {
    child,
    logs,
    /** Returns the exit code. */
    stop,
    port(listener: string) {
      const line = logs.findLast((one) => one.msg === "listening" && one.listener === listener);
      return Number(String(line?.address).split(":").at(-1));
    },
    async [Symbol.asyncDispose]() {
      await stop("SIGKILL");
    },
  };
}
