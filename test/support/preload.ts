import { setDefaultTimeout } from "bun:test";
import { join } from "node:path";

// So that a bare `bun test` works on a fresh clone too.
const install = Bun.spawnSync(["sh", join(import.meta.dir, "../../.ci/install")], {
  stderr: "inherit",
});
if (!install.success) throw new Error("installing the dependencies failed");

// Only there to end a test that hangs. No test measures speed.
setDefaultTimeout(60_000);
