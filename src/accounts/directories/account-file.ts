import { type Line, watchText } from "../../tables/text-file.ts";
import type { DirectoryContext } from "./directory.ts";

/**
 * Follows a file of one record to a line. Unlike a table, it does not stay as it was once it cannot
 * be read: that would keep old passwords in force, and call new users unknown.
 */
export async function watchAccountFile<Content>(
  path: string,
  { config }: DirectoryContext,
  parse: (lines: Line[]) => Content,
): Promise<() => Promise<Content>> {
  let problem: string | undefined;
  const report = (text: string): void => {
    problem = text;
  };
  const read = await watchText(config.resolvePath(path), report, (content) => {
    problem = undefined;
    const lines = content
      .split("\n")
      .map((text, index) => ({ text: text.trim(), rule: `${path}:${index + 1}` }));
    return parse(lines.filter(({ text }) => text !== "" && !text.startsWith("#")));
  });
  return async () => {
    const content = await read();
    if (problem !== undefined) throw new Error(problem);
    return content;
  };
}
