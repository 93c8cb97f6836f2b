import { join } from "node:path";

/** What starts this program again, whether it is compiled or run from its source. */
export function ownCommand(...words: string[]): string[] {
  const source = typeof COMPILED === "undefined" ? [join(import.meta.dir, "../../main.ts")] : [];
  return [process.execPath, ...source, ...words];
}
