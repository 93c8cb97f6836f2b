import { expect, test } from "bun:test";
import { join } from "node:path";
import { scratchFolder } from "../support/folder.ts";

test("the import rule finds upward imports, cycles and stray folders", async () => {
  using source = scratchFolder();
  await Bun.write(source.join("smtp/a.ts"), 'import "../store/a.ts";');
  await Bun.write(source.join("store/a.ts"), 'import { a } from "../net/a.ts";');
  await Bun.write(source.join("net/a.ts"), 'await import("../store/a.ts");');
  await Bun.write(source.join("log/a.ts"), 'import type { A } from "../smtp/a.ts";');
  await Bun.write(source.join("utils/a.ts"), "");
  const script = join(import.meta.dir, "../../.ci/check-imports.ts");
  const { stderr, exitCode } = Bun.spawnSync([process.execPath, script, source.path]);
  expect(exitCode).toBe(1);
  expect(stderr.toString().trim().split("\n").sort()).toEqual([
    "cycle: net -> store -> net",
    "cycle: store -> net -> store",
    "log/a.ts: imports smtp/a.ts, which is above it",
    "utils/a.ts: utils is in no row",
  ]);
});
