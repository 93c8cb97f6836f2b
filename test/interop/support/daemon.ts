import { eventually } from "../../support/wait.ts";
import { readLog } from "./programs.ts";

export interface DaemonOptions {
  command: string[];
  logPath: string;
  /** Rejects until the server is ready. */
  probe(): Promise<unknown>;
  signal?: NodeJS.Signals;
}

/** Runs a server in the foreground. A test can `stop` it and `start` it again. */
export async function startDaemon({ command, logPath, probe, signal }: DaemonOptions) {
  let child: Bun.Subprocess | undefined;
  const stop = async (how = signal) => {
    child?.kill(how);
    await child?.exited;
  };
  const isReady = () =>
    probe().then(
      () => true,
      () => false,
    );
  const start = async () => {
    child = Bun.spawn(command, { cwd: "/", stdout: "ignore", stderr: Bun.file(logPath) });
    await eventually(isReady, `${command.join(" ")} to start`, 40_000).catch(async (error) => {
      await stop();
      throw new Error(`${error.message}\n${await readLog(logPath)}`);
    });
  };
  await start();
  return { start, stop, [Symbol.asyncDispose]: () => stop() };
}
