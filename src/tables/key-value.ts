// Tables of plain keys and values: text files, `inline`, `static`, and aliases(5) files with the
// lists that they include.
import { splitBracedList, unbrace } from "../config/table-name.ts";
import { isAscii, normalizeDomain } from "../message/address.ts";
import { type Found, found, NOT_FOUND, type OpenBackend } from "./table.ts";
import { type Line, watchFile } from "./text-file.ts";

/** As in postmap(1), blanks between quotes belong to the key. */
const KEY_AND_VALUE = /^((?:"(?:[^"\\]|\\.)*"|[^\s"])+)\s+(.+)$/s;

/** Domains are looked up in their ASCII form, however the file spells them. */
function foldKey(key: string): string {
  if (isAscii(key)) return key.toLowerCase();
  const folded = key.toLowerCase().normalize("NFC");
  const start = folded.startsWith(".") ? 1 : folded.lastIndexOf("@") + 1;
  const domain = folded.slice(start);
  return folded.slice(0, start) + (normalizeDomain(domain) ?? domain);
}

/** Like postmap, skips with a warning each line that `entry` does not match, or repeats a key. */
export function readEntries(
  lines: readonly Line[],
  entry: RegExp,
  warn: (message: string) => void,
): Map<string, Found> {
  const entries = new Map<string, Found>();
  for (const { text, rule } of lines) {
    const [, key = "", value = ""] = entry.exec(text) ?? [];
    const earlier = entries.get(foldKey(key));
    if (!value) warn(`${rule}: expected a key and a value; the line is skipped`);
    else if (earlier) warn(`${rule}: repeats the key of ${earlier.rule}; the line is skipped`);
    else entries.set(foldKey(key), found(value, rule));
  }
  return entries;
}

function fileOpener(entry: RegExp): OpenBackend {
  return async (file, context) => {
    const entries = await watchFile(file, context, (lines) =>
      readEntries(lines, entry, context.warn),
    );
    return { find: async (key) => (await entries()).get(foldKey(key)) ?? NOT_FOUND };
  };
}

export const openTextFile = fileOpener(KEY_AND_VALUE);

export const openInline: OpenBackend = async (source, { name }) => {
  const expected = "expected inline:{key=value, { key = value with blanks }}";
  const entries = new Map<string, Found>();
  for (const item of splitBracedList(unbrace(source) ?? "")) {
    const equals = item.indexOf("=");
    if (equals < 1) throw new Error(expected);
    entries.set(foldKey(item.slice(0, equals).trim()), found(item.slice(equals + 1).trim(), name));
  }
  if (entries.size === 0) throw new Error(expected);
  return { find: (key) => entries.get(foldKey(key)) ?? NOT_FOUND };
};

export const openStatic: OpenBackend = async (source, { name }) => {
  const result = found(unbrace(source) ?? source, name);
  return { find: () => result };
};

const NAME_AND_TARGETS = /^"?((?<=")[^"]+(?=")|[^\s":]+)"?\s*:\s*(.+)$/s;

export const openAliasFile = fileOpener(NAME_AND_TARGETS);

/** Gives all its targets, whatever the key. */
export const openIncludeFile: OpenBackend = async (file, context) => {
  const targets = await watchFile(file, context, (lines) => lines.map(({ text }) => text).join());
  return { find: async () => found(await targets(), file) };
};
