import type { Config } from "../../config/schema.ts";
import { readTextFile } from "../../config/text-file.ts";

const MAX_FILE_BYTES = 1024 * 1024;

/** The PEM text to verify a directory's server by. Undefined stands for the public authorities. */
export async function readAuthorities(
  config: Config,
  file: string | undefined,
): Promise<string | undefined> {
  if (file === undefined) return undefined;
  const { text } = await readTextFile(config.resolvePath(file), MAX_FILE_BYTES);
  if (text.includes("-----BEGIN CERTIFICATE-----")) return text;
  throw new Error(`${file} holds no certificate in PEM form`);
}
