// How commands change the config file: what they write has passed every check.
import { readToml } from "./checks/syntax.ts";
import { MAX_CONFIG_BYTES, parseConfig } from "./load.ts";
import { ConfigError } from "./problems.ts";
import { rewriteTextFile } from "./rewrite-file.ts";
import type { Config } from "./schema.ts";
import { readTextFile } from "./text-file.ts";
import type { Table } from "./toml/keys.ts";
import { lineFinder } from "./toml/outline.ts";

/** Gives the new text, by `setKey` and `removeKey`. The old one may have errors for it to mend. */
export type Change = (text: string, document: Table) => string;

function applyChange(text: string, path: string, change: Change): string {
  const { problems, valid } = readToml(text);
  if (!valid || problems.length > 0) throw new ConfigError(path, problems);
  const changed = change(text, valid.document);
  try {
    parseConfig(changed, path);
    return changed;
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    // The admin will look at the file as it still is, so the lines must be its own.
    const lineOf = lineFinder(text);
    const placed = error.problems.map((one) => ({ ...one, line: lineOf(one.key) ?? 1 }));
    const refusal = new ConfigError(path, placed);
    refusal.message = `${path} is unchanged, because it would have errors:\n${refusal.message}`;
    throw refusal;
  }
}

/** Throws what `changeConfig` would find wrong, and writes nothing. */
export async function rehearseChange(path: string, change: Change): Promise<Config> {
  const { text } = await readTextFile(path, MAX_CONFIG_BYTES);
  return parseConfig(applyChange(text, path, change), path);
}

/** Returns the config as it is afterwards. */
export async function changeConfig(path: string, change: Change): Promise<Config> {
  let written = "";
  await rewriteTextFile(path, MAX_CONFIG_BYTES, (text) => {
    written = applyChange(text, path, change);
    return written;
  });
  return parseConfig(written, path);
}
