import { writeFileSync } from "node:fs";
import { parseConfig } from "../../src/config/load.ts";
import { parseTableName } from "../../src/config/table-name.ts";
import { Tables } from "../../src/tables/tables.ts";
import { testConfig } from "../support/config.ts";
import { scratchFolder } from "../support/folder.ts";

/** Tables without a server, over `files` in a scratch folder. For `await using`. */
export function openTables(files: Record<string, string | Buffer> = {}) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(files)) writeFileSync(folder.join(name), content);
  const config = parseConfig(testConfig(), folder.join("config.toml"));
  const warnings: string[] = [];
  const tables = new Tables(
    () => config,
    (warning) => warnings.push(warning),
  );
  const get = (name: string) => tables.get(parseTableName(name));
  const lookup = (name: string, key: string) => get(name).lookup(key);
  return {
    folder,
    warnings,
    get,
    lookup,
    load: (name: string) => tables.load(parseTableName(name)),
    /** The value, or the status if there is none. */
    async ask(name: string, key: string) {
      const result = await lookup(name, key);
      return result.status === "found" ? result.value : result.status;
    },
    async [Symbol.asyncDispose]() {
      await tables[Symbol.asyncDispose]();
      folder[Symbol.dispose]();
    },
  };
}
