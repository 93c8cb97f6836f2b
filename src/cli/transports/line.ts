// A transport on one line: `name type:target`, and then its other settings as a TOML inline table.
import { parse } from "smol-toml";
import { formatValue } from "../../config/toml/edit.ts";
import type { Table } from "../../config/toml/keys.ts";
import { CommandError } from "../command.ts";

/** The setting that the target stands for. */
const TARGET_OF_TYPE: ReadonlyMap<string, string | undefined> = new Map([
  ["mailbox", undefined],
  ["smtp", "next_hop"],
  ["lmtp", "next_hop"],
  ["maildir", "path"],
  ["mbox", "path"],
  ["pipe", "command"],
  ["webhook", "url"],
  ["error", "text"],
  ["retry", "text"],
  ["discard", "text"],
]);

/** A brace after a blank: that of `${user}` starts nothing. */
const SETTINGS_START = /\s\{/;

function parseSettings(text: string): Table {
  try {
    return parse(`settings = ${text}`).settings as Table;
  } catch {
    // The text is not repeated: it may hold a secret.
    throw new CommandError("dataError", 'expected settings such as { user = "vmail" } at the end');
  }
}

/** Reads what follows the name, as the table that stands for it in the config. */
export function parseDefinition(text: string): Table {
  const start = text.search(SETTINGS_START);
  const head = start < 0 ? text : text.slice(0, start);
  const [word = "", ...rest] = head.split(":");
  const type = word.trim().toLowerCase();
  if (!TARGET_OF_TYPE.has(type)) {
    const types = [...TARGET_OF_TYPE.keys()].join(", ");
    throw new CommandError("dataError", `expected TYPE:TARGET, where TYPE is one of ${types}`);
  }
  const target = rest.join(":").trim();
  const key = TARGET_OF_TYPE.get(type);
  if (target && !key) throw new CommandError("dataError", `expected nothing after ${type}:`);
  const value = key === "command" ? target.split(/\s+/) : target;
  const settings = start < 0 ? {} : parseSettings(text.slice(start));
  return { type, ...(key && target ? { [key]: value } : {}), ...settings };
}

/** Empty for a value that would not be read back the same. */
function formatTarget(value: unknown, isCommand: boolean): string {
  if (value === undefined) return "";
  const words = [value].flat().map(String);
  const text = words.join(" ");
  const isSplitAgain = !isCommand || words.every((word) => /^\S+$/.test(word));
  const isPlain = text === text.trim() && !/[\x00-\x1f]/.test(text) && !SETTINGS_START.test(text);
  return isSplitAgain && isPlain ? text : "";
}

export function formatLine(name: string, { type, ...settings }: Table): string {
  const key = TARGET_OF_TYPE.get(String(type)) ?? "";
  const target = formatTarget(settings[key], key === "command");
  if (target) delete settings[key];
  const rest = Object.keys(settings).length > 0 ? ` ${formatValue(settings)}` : "";
  return `${name} ${type}:${target}${rest}`;
}
