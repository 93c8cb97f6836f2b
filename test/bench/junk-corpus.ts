// Reads SpamAssassin's public corpus: folders with "ham" or "spam" in their names.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fieldValues, parseHeader } from "../../src/message/header.ts";

export interface Sample {
  /** As Latin-1, with CRLF line ends. */
  content: string;
  time: number;
}

/** When it was delivered. The Date field comes last, because junk lies in it. */
function arrivalTime(content: string, mboxLine = "") {
  const fields = parseHeader(content.slice(0, content.indexOf("\r\n\r\n") + 2));
  const received = fieldValues(fields, "received").map((value) => value.split(";").at(-1));
  const candidates = [...received, mboxLine.slice(-26), ...fieldValues(fields, "date")];
  return candidates.map((text) => Date.parse(text ?? "")).find((time) => time > 0) ?? 0;
}

/** Oldest first. */
export function readClass(folder: string, word: "ham" | "spam"): Sample[] {
  const paths = readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((path) => path.includes(word) && /\/\d+\.[\da-f]{32}(?:\.txt)?$/.test(path))
    .sort();
  const samples = paths.map((path) => {
    const text = readFileSync(join(folder, path), "latin1").replace(/\r?\n|\r/g, "\r\n");
    const mboxLine = /^From .*\r\n/.exec(text)?.[0];
    const content = text.slice(mboxLine?.length).replace(/(?<!\r\n)$/, "\r\n");
    return { content, time: arrivalTime(content, mboxLine) };
  });
  return samples.sort((one, other) => one.time - other.time);
}

export function halves<Item>(items: Item[]) {
  const middle = Math.floor(items.length / 2);
  return { older: items.slice(0, middle), newer: items.slice(middle) };
}
