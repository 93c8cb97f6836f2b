import { basename, dirname, resolve } from "node:path";
import { parse } from "smol-toml";
import { parseAddressKey } from "../message/address.ts";
import { type Config, configSchema } from "./schema.ts";

export function parseConfig(text: string, path: string): Config {
  const file = resolve(path);
  const settings = configSchema.parse(parse(text));
  const resolvePath = (relative: string): string => resolve(dirname(file), relative);
  const keyOf = (name: string): string => parseAddressKey(name) ?? name.toLowerCase();
  const rule = basename(file);
  return {
    ...settings,
    file,
    data_dir: resolvePath(settings.data_dir),
    users: new Map(Object.entries(settings.users).map(([name, user]) => [keyOf(name), user])),
    aliases: new Map(
      Object.entries(settings.aliases).map(([name, targets]) => [keyOf(name), { targets, rule }]),
    ),
    locate: () => rule,
    resolvePath,
  };
}

export async function loadConfig(path: string): Promise<Config> {
  return parseConfig(await Bun.file(path).text(), path);
}
