// Sends each extreme to a server of its own. Prints that server's peak memory, and the longest that
// its event loop worked while another client waited. An argument picks extremes by name.
import { readFileSync } from "node:fs";
import { testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";
import { spawnServer } from "../support/process.ts";
import { Wire } from "../support/wire.ts";
import { COSTLY, type Extreme, LISTENERS, PAST_LIMITS } from "./extremes.ts";

const MEMORY_CAP_MB = 250;
const DEADLINE_MS = 30_000;

function peakMegabytes(pid: number) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  return Math.round(Number(/VmHWM:\s*(\d+)/.exec(status)?.[1]) / 1024);
}

/** The main thread's time on a CPU, which a busy machine distorts far less than the clock. */
function workedMs(pid: number) {
  return Number.parseInt(readFileSync(`/proc/${pid}/schedstat`, "utf8"), 10) / 1e6;
}

async function measure({ listener, input, answer }: Extreme) {
  using folder = scratchFolder();
  await Bun.write(folder.join("config.toml"), testConfig(LISTENERS));
  await using server = await spawnServer(folder.join("config.toml"));
  using bystander = await Wire.connect(server.port("smtp"));
  await bystander.line();
  using client = await Wire.connect(server.port(listener));
  let tail = "";
  let answered = false;
  client.socket.removeAllListeners("data").on("data", (chunk: Buffer) => {
    tail = tail.slice(-1000) + chunk.toString("latin1");
    answered ||= answer.test(tail);
  });
  client.write(input());

  let waitMs = 0;
  const deadline = performance.now() + DEADLINE_MS;
  while (!answered && !client.socket.closed && performance.now() < deadline) {
    const start = workedMs(server.child.pid);
    bystander.write("NOOP\r\n");
    await bystander.line();
    waitMs = Math.max(waitMs, Math.round(workedMs(server.child.pid) - start));
  }
  const megabytes = peakMegabytes(server.child.pid);
  if (!answered) return { waitMs, megabytes, fault: JSON.stringify(tail.slice(-120)) };
  return { waitMs, megabytes, fault: megabytes > MEMORY_CAP_MB ? "too much memory" : "" };
}

const wanted = new RegExp(process.argv[2] ?? "");
for (const [name, extreme] of Object.entries({ ...PAST_LIMITS, ...COSTLY })) {
  if (!wanted.test(name)) continue;
  const { waitMs, megabytes, fault } = await measure(extreme);
  console.log(name.padEnd(36), `${megabytes} MB`.padStart(7), `${waitMs} ms`.padStart(8), fault);
  if (fault) process.exitCode = 1;
}
