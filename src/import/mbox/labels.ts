// Google Takeout puts all mail in one file, and says in X-Gmail-Labels where each message belongs.
import { decodeHeaderText } from "../../message/decoding.ts";
import { FLAG, type Flags } from "../../store/mail/flags.ts";
import { joinLevels } from "../mail/names.ts";
import { toKeywords } from "../mail/source.ts";

/** The account's folder for a special use such as `\Sent`. */
export type FolderFor = (use: string) => string;

const USES: ReadonlyMap<string, string> = new Map([
  ["sent", "\\Sent"],
  ["draft", "\\Drafts"],
  ["drafts", "\\Drafts"],
  ["spam", "\\Junk"],
  ["trash", "\\Trash"],
  ["bin", "\\Trash"],
]);
const NO_FOLDER = /^(?:unread|opened|starred|important|archived|category[ _].*|imap_.*)$/i;

/** A label with a comma in it stands in quotes. */
function splitLabels(value: string): string[] {
  const labels = decodeHeaderText(value).match(/\s*"(?:[^"]|"")*"|[^,]+/g) ?? [];
  return labels
    .map((label) => label.trim().replace(/^"(.*)"$/s, (_, inner) => inner.replaceAll('""', '"')))
    .filter(Boolean);
}

export function readLabels(value: string, folderFor: FolderFor): Flags & { folders: string[] } {
  const labels = splitLabels(value);
  const useOf = (label: string): string | undefined => USES.get(label.toLowerCase());
  const has = (name: string): boolean => labels.some((label) => label.toLowerCase() === name);
  const uses = labels.map(useOf);
  // Gmail shows what is in Trash or Spam nowhere else, though it keeps the other labels.
  const onlyUse = ["\\Trash", "\\Junk"].find((use) => uses.includes(use));
  const folders = labels
    .filter((label) => !NO_FOLDER.test(label) && (!onlyUse || useOf(label) === onlyUse))
    .map((label) => {
      const use = useOf(label);
      return use ? folderFor(use) : joinLevels(label.split("/"));
    });
  const keywords = labels.map((label) => /^IMAP_(.*)/.exec(label)?.[1] ?? "");
  return {
    folders: folders.length > 0 ? [...new Set(folders)] : [folderFor("\\Archive")],
    flags:
      (has("unread") ? 0 : FLAG.seen) |
      (has("starred") ? FLAG.flagged : 0) |
      (uses.includes("\\Drafts") ? FLAG.draft : 0),
    keywords: toKeywords([...keywords, has("important") ? "$Important" : ""]),
  };
}
