// Runs Pigeonhole's test suite against our interpreter:
//   bun test/sieve/svtest/main.ts PIGEONHOLE/tests [-v]
// -v also lists each test that does not apply, with the reason.
import { dirname, join } from "node:path";
import { type Outcome, runFile } from "./session.ts";

const [root, verbose] = process.argv.slice(2);
if (!root) {
  console.error("usage: bun test/sieve/svtest/main.ts FOLDER [-v]");
  process.exit(64);
}

type Counts = Record<Outcome["result"], number>;
const none = (): Counts => ({ passed: 0, failed: 0, "not applicable": 0 });
const folders: Record<string, Counts> = {};
const total = none();
const reasons: Record<string, number> = {};

for (const file of [...new Bun.Glob("**/*.svtest").scanSync(root)].sort()) {
  for (const { name, result, kind, detail } of await runFile(join(root, file))) {
    folders[dirname(file)] ??= none();
    folders[dirname(file)][result]++;
    total[result]++;
    if (kind) reasons[kind] = (reasons[kind] ?? 0) + 1;
    if (result === "failed" || (verbose && kind)) {
      console.log(`${result}: ${file}: ${name}: ${kind ?? ""} ${detail}`);
    }
  }
}
console.table({ ...folders, total });
console.table(reasons);
process.exit(total.failed > 0 ? 1 : 0);
