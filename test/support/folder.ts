import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** A new folder that goes away with `using`. */
export function scratchFolder() {
  const path = mkdtempSync(join(tmpdir(), "pillarbox-"));
  return {
    path,
    join: (...names: string[]) => join(path, ...names),
    [Symbol.dispose]: () => rmSync(path, { recursive: true, force: true }),
  };
}
