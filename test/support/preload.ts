import { beforeEach, setDefaultTimeout } from "bun:test";
import { join } from "node:path";
import { forgetStoreOfThisTest } from "./engine.ts";

// So that a bare `bun test` works on a fresh clone too.
const install = Bun.spawnSync(["sh", join(import.meta.dir, "../../.ci/install")], {
  stderr: "inherit",
});
if (!install.success) throw new Error("installing the dependencies failed");

// Only there to end a test that hangs: no test measures speed. Bun forgets the setting after each
// file, so it is made again as each one loads.
Bun.plugin({
  name: "test time limit",
  setup(build) {
    build.onLoad({ filter: /\.test\.ts$/ }, async ({ path }) => {
      setDefaultTimeout(60_000);
      return { contents: await Bun.file(path).text(), loader: "ts" };
    });
  },
});

// `npm test` gives it as bytecode: each server starts two, and loading the source is slow.
const STORE_WORKER = process.env.STORE_WORKER ?? join(import.meta.dir, "store-worker.ts");
globalThis.Worker = class extends Worker {
  constructor(path: string, options?: WorkerOptions) {
    super(path.endsWith("store/sqlite/worker.ts") ? STORE_WORKER : path, options);
  }
};

beforeEach(forgetStoreOfThisTest);
