// npm run bench -- [--rounds N] [--scale FACTOR] [WORKLOAD...]
import { cpus, loadavg, tmpdir } from "node:os";
import { parseArgs } from "node:util";
import { run } from "../interop/support/programs.ts";
import { type Contender, pillarbox, postfixAndDovecot } from "./contenders.ts";
import { WORKLOADS, type Workload } from "./workloads.ts";

function readArguments() {
  const { values, positionals: names } = parseArgs({
    options: { rounds: { type: "string", default: "5" }, scale: { type: "string", default: "1" } },
    allowPositionals: true,
  });
  const [rounds, scale] = [Number(values.rounds), Number(values.scale)];
  const known = WORKLOADS.map(({ name }) => name);
  if (!(rounds >= 1 && scale > 0) || names.some((name) => !known.includes(name))) {
    console.error(`usage: npm run bench -- [--rounds N] [--scale FACTOR] [${known.join(" | ")}]`);
    process.exit(64);
  }
  const workloads = WORKLOADS.filter(({ name }) => names.length === 0 || names.includes(name));
  return { rounds, scale, workloads };
}

function median(figures: number[]) {
  const sorted = figures.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

function summarize(figures: number[]) {
  const [least, most] = [Math.min(...figures), Math.max(...figures)];
  return `${median(figures).toFixed(2)} (${least.toFixed(2)}–${most.toFixed(2)})`;
}

async function measure(workload: Workload, contender: Contender, scale: number) {
  await using stack = new AsyncDisposableStack();
  return await workload.measure(await contender(workload, stack), scale);
}

async function describeMachine() {
  const fileSystem = (await run(["findmnt", "-no", "FSTYPE", "-T", tmpdir()])).trim();
  const load = loadavg()[0].toFixed(1);
  return `${cpus().length} × ${cpus()[0].model}, ${fileSystem}, load ${load} at the start`;
}

const { rounds, scale, workloads } = readArguments();
console.log(`${await describeMachine()}. Median (range) of ${rounds} rounds at scale ${scale}.\n`);
console.log("| Workload | Unit | Pillarbox | Postfix + Dovecot | Ratio |\n|---|---|---|---|---|");

for (const workload of workloads) {
  const ours = { contender: pillarbox, figures: [] };
  const peer = { contender: postfixAndDovecot, figures: [] };
  for (let round = 0; round < rounds; round++) {
    // They take turns to go first, so that neither always inherits the other's unwritten pages.
    for (const { contender, figures } of round % 2 === 0 ? [ours, peer] : [peer, ours]) {
      figures.push(await measure(workload, contender, scale));
    }
  }
  const ratio = (median(peer.figures) / median(ours.figures)).toFixed(1);
  const cells = [workload.name, workload.unit, summarize(ours.figures), summarize(peer.figures)];
  console.log(`| ${cells.join(" | ")} | ${ratio} |`);
}
