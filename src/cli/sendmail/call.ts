import { basename } from "node:path";

/** What each name of a link to the executable stands for. */
const LINKS = new Map([
  ["sendmail", []],
  ["mailq", ["-bp"]],
  ["newaliases", ["-bi"]],
]);

/** The words for sendmail, if it is what was called. */
export function sendmailCall(
  program: string,
  words: readonly string[],
): { words: string[]; throughLink: boolean } | undefined {
  const implied = LINKS.get(basename(program));
  if (implied) return { words: [...implied, ...words], throughLink: true };

  const [first = ""] = words;
  const configWords = /^(?:-c|--config)$/.test(first) ? 2 : Number(/^(?:-c|--config=)/.test(first));
  if (words[configWords] !== "sendmail") return undefined;
  return { words: words.toSpliced(configWords, 1), throughLink: false };
}
