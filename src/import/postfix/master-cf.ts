import { join } from "node:path";
import { unbrace } from "../../config/table-name.ts";
import { type Line, lineError, logicalLines } from "../../tables/text-file.ts";
import { readSettingsFile } from "../settings/files.ts";
import type { Setting } from "../settings/plan.ts";
import { Parameters } from "./main-cf.ts";

/** Its `name` is `NAME/TYPE`, as for `postconf -M`, and its `value` is the program. */
export interface Service extends Setting {
  readonly endpoint: string;
  readonly type: string;
  /** Without the `-o` options. */
  readonly args: readonly string[];
  readonly parameters: Parameters;
}

interface Word {
  text: string;
  readonly place: string;
}

/** Splits at blanks outside `{ … }`, and knows the line on which each word starts. */
function splitWords(lines: readonly Line[]): Word[] {
  const found: Word[] = [];
  let depth = 0;
  for (const line of lines) {
    for (const [text] of line.text.matchAll(/\S+/g)) {
      const open = depth > 0 ? found.at(-1) : undefined;
      if (open) open.text += ` ${text}`;
      else found.push({ text, place: line.rule });
      if (open || text.startsWith("{")) depth += text.split("{").length - text.split("}").length;
    }
  }
  if (depth > 0) throw lineError(lines[0] as Line, 'a "{" is not closed');
  return found.map(({ text, place }) => ({ text: unbrace(text) ?? text, place }));
}

function parseService(lines: readonly Line[], main: Parameters): Service {
  const first = lines[0] as Line;
  const all = splitWords(lines);
  const [endpoint, type = "", , , , , , program] = all.map(({ text }) => text);
  if (!endpoint || !program || !/^(?:inet|unix|unix-dgram|fifo|pass)$/.test(type)) {
    throw lineError(first, "expected a service: a name, a type, five more fields and a command");
  }
  const options: Setting[] = [];
  const rest = all.slice(8);
  while (rest[0]?.text.startsWith("-")) {
    const { text, place } = rest.shift() as Word;
    if (!text.startsWith("-o")) continue;
    const option = text.slice(2) || (rest.shift()?.text ?? "");
    const [, name, value = ""] = /^([^\s=]+)\s*=\s*(.*)$/s.exec(option) ?? [];
    if (!name) throw new Error(`${place}: expected name=value after -o`);
    options.push({ name, value, place });
  }
  if (rest[0] && /^(?:smtpd|postscreen)$/.test(program)) {
    throw new Error(`${rest[0].place}: expected -o name=value, or -o { name = value } with blanks`);
  }
  const parameters = new Parameters(main.folder, options, main);
  const args = rest.map(({ text }) => text);
  return {
    name: `${endpoint}/${type}`,
    value: program,
    place: first.rule,
    endpoint,
    type,
    args,
    parameters,
  };
}

export async function readServices(main: Parameters): Promise<Service[]> {
  const path = join(main.folder, "master.cf");
  const text = await readSettingsFile(path);
  const starts = new Set(logicalLines(text, path).map(({ rule }) => rule));
  const groups: Line[][] = [];
  for (const line of logicalLines(text.replace(/^[ \t]+/gm, ""), path)) {
    if (starts.has(line.rule)) groups.push([]);
    groups.at(-1)?.push(line);
  }
  if (groups.length === 0) throw new Error(`${path}:1: there is no service in this file`);
  return groups.map((lines) => parseService(lines, main));
}
