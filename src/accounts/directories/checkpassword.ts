// D. J. Bernstein's checkpassword interface, with Dovecot's extension for looking users up.

import { Mutex } from "../../base/mutex.ts";
import { withDeadline } from "../../base/pool.ts";
import type { DirectorySettings } from "../../config/sections/directories.ts";
import { inNetworks } from "../../message/ip.ts";
import {
  DIRECTORY_TIMEOUT_MS,
  type Directory,
  type DirectoryContext,
  type Entry,
} from "./directory.ts";
import { splitField, toEntry, toFields } from "./fields.ts";

const EXIT = { accepted: 0, refused: 1, unknownUser: 3 };
const MAX_RUNNING = 4;
const MAX_WAITING = 25;
const MAX_OUTPUT_BYTES = 64 * 1024;

/** The program reads descriptor 3. Its own words arrive as arguments, which the shell never reads. */
const LAUNCHER = ["/bin/sh", "-c", 'exec "$@" 3<&0 </dev/null', "checkpassword"];
/** What the program runs on success. It prints the fields that the program has set. */
const REPLY_PROGRAM = "/usr/bin/env";

interface Answer {
  readonly code: number;
  readonly environment: Map<string, string>;
}

async function runProgram(
  command: string[],
  cwd: string,
  input: string,
  variables: Record<string, string>,
): Promise<Answer> {
  const child = Bun.spawn([...LAUNCHER, ...command, REPLY_PROGRAM], {
    cwd,
    env: { PATH: "/usr/local/bin:/usr/bin:/bin", ...variables },
    stdin: Buffer.from(input),
    stderr: "ignore",
    maxBuffer: MAX_OUTPUT_BYTES,
    killSignal: "SIGKILL",
  });
  // A child of the program may hold the pipe open after the program itself has ended.
  try {
    const finished = Promise.all([child.exited, child.stdout.text()]);
    const [code, output] = await withDeadline(finished, DIRECTORY_TIMEOUT_MS);
    return { code, environment: new Map(output.split("\n").map(splitField)) };
  } finally {
    child.kill("SIGKILL");
  }
}

export function openCheckpassword(
  { command, lookups }: DirectorySettings<"checkpassword">,
  { config }: DirectoryContext,
): Directory {
  const cwd = config.resolvePath(".");
  if (!Bun.which(command[0] ?? "", { cwd })) throw new Error(`cannot run ${command[0]}`);
  const lanes = Array.from({ length: MAX_RUNNING }, () => new Mutex());

  function ask(name: string, password: string, variables: Record<string, string>): Promise<Answer> {
    const lane = lanes.reduce((one, other) => (other.length < one.length ? other : one));
    if (lane.length > MAX_WAITING) throw new Error("too many questions are waiting for it");
    const input = `${name}\0${password}\0\0`;
    return lane.take(() => runProgram(command, cwd, input, { AUTH_USER: name, ...variables }));
  }

  function entryOf(name: string, environment: Answer["environment"]): Entry {
    const extra = environment.get("EXTRA")?.split(" ") ?? [];
    const fields = toFields(extra.map((field) => [field, environment.get(field)]));
    const entry = toEntry(name, fields, config);
    return { ...entry, secret: undefined, disabled: entry.disabled || extra.includes("nologin") };
  }

  return {
    onlyVerifies: !lookups,
    async find(name: string): Promise<Entry | undefined> {
      if (!lookups) return undefined;
      const { code, environment } = await ask(name, "", { AUTHORIZED: "1" });
      if (code === EXIT.unknownUser) return undefined;
      if (code !== EXIT.accepted || environment.get("AUTHORIZED") !== "2") {
        const advice = "if it only checks passwords, set lookups = false";
        throw new Error(`the program did not answer a lookup (exit code ${code}); ${advice}`);
      }
      return entryOf(name, environment);
    },
    async verify(name: string, password: string, ip: string): Promise<boolean> {
      const { code, environment } = await ask(name, password, { TCPREMOTEIP: ip });
      if (code === EXIT.refused || code === EXIT.unknownUser) return false;
      if (code !== EXIT.accepted) throw new Error(`the program exited with code ${code}`);
      const { disabled, networks } = entryOf(name, environment);
      return !disabled && (!networks || inNetworks(ip, networks));
    },
  };
}
