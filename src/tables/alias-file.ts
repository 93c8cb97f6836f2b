// aliases(5) files, and the lists that they include.
import { foldKey, readEntries } from "./fixed.ts";
import { found, NOT_FOUND, type OpenBackend } from "./table.ts";
import { watchFile } from "./watched-file.ts";

const NAME_AND_TARGETS = /^"?((?<=")[^"]+(?=")|[^\s":]+)"?\s*:\s*(.+)$/s;

export const openAliasFile: OpenBackend = async (file, context) => {
  const entries = await watchFile(file, context, (lines) =>
    readEntries(lines, NAME_AND_TARGETS, context.warn),
  );
  return { find: async (name) => (await entries()).get(foldKey(name)) ?? NOT_FOUND };
};

/** Gives all its targets, whatever the key. */
export const openIncludeFile: OpenBackend = async (file, context) => {
  const targets = await watchFile(file, context, (lines) => lines.map(({ text }) => text).join());
  return { find: async () => found(await targets(), file) };
};
