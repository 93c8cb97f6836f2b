// What it takes to run other people's programs from a test.
import { chmodSync } from "node:fs";
import { scratchFolder } from "../../support/folder.ts";
import { eventually } from "../../support/wait.ts";
import { Wire } from "../../support/wire.ts";

/** Returns what the program printed, as Latin-1. Throws, with its output, if it fails. */
export async function run(command: string[], { input = "", timeout = 50_000 } = {}) {
  const stdin = Buffer.from(input, "latin1");
  const child = Bun.spawn(command, { stdin, stderr: "pipe", timeout });
  const [output, errors, code] = await Promise.all([
    new Response(child.stdout).arrayBuffer(),
    child.stderr.text(),
    child.exited,
  ]);
  const stdout = Buffer.from(output).toString("latin1");
  if (code !== 0) throw new Error(`${command[0]} exited with ${code}:\n${stdout}${errors}`);
  return stdout;
}

/** Runs a script of test/interop/python/ with Debian's Python, which has the packages. */
export function python(script: string, args: (string | number)[], input = "") {
  const path = `${import.meta.dir}/../python/${script}`;
  return run(["/usr/bin/python3", path, ...args.map(String)], { input });
}

/** A port for each name, all different, for programs that cannot report the one they were given. */
export function freePorts<Name extends string>(...names: Name[]) {
  const listeners = names.map(() =>
    Bun.listen({ hostname: "127.0.0.1", port: 0, socket: { data() {} } }),
  );
  const ports = Object.fromEntries(names.map((name, at) => [name, listeners[at].port]));
  for (const listener of listeners) listener.stop(true);
  return ports as Record<Name, number>;
}

/** A scratch folder that a server can still enter after it has dropped root. */
export function serverFolder() {
  const folder = scratchFolder();
  chmodSync(folder.path, 0o755);
  return folder;
}

export function readLog(path: string) {
  return Bun.file(path)
    .text()
    .catch(() => "");
}

/** Waits until a server greets on `port`. If none does, the error quotes its log. */
export async function waitForGreeting(port: number, logPath: string) {
  const greeting = async () => {
    using wire = await Wire.connect(port);
    return await wire.line();
  };
  await eventually(() => greeting().catch(() => false), `a greeting on port ${port}`, 20_000).catch(
    async (error) => {
      throw new Error(`${error.message}\n${await readLog(logPath)}`);
    },
  );
}
