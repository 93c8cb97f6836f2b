import type { DirectorySettings } from "../../config/sections/directories.ts";
import { lineError } from "../../tables/text-file.ts";
import { watchAccountFile } from "./account-file.ts";
import { accountName, type Directory, type DirectoryContext } from "./directory.ts";

/** A name to a line, perhaps with more after a colon. Everyone it finds is disabled. */
export async function openDenyList(
  { path }: DirectorySettings<"deny">,
  context: DirectoryContext,
): Promise<Directory> {
  const read = await watchAccountFile(path, context, (lines) => {
    const names = lines.map((line) => {
      const name = accountName(line.text.split(/:|\s#/)[0] ?? "", context.config);
      // Skipping the line would let in someone who was meant to be kept out.
      if (!name) throw lineError(line, "expected the name of a user");
      return name;
    });
    return new Set(names);
  });
  const quota = { bytes: 0, messages: 0 };
  return {
    find: async (name) => ((await read()).has(name) ? { name, quota, disabled: true } : undefined),
  };
}
