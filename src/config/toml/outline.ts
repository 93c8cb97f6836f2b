// Where each key and table stands in a TOML text. smol-toml gives values but no positions, so this
// walks the text again. It judges nothing: the text must be valid, with `\n` for line ends.
import { parse } from "smol-toml";
import { formatKey, type Key } from "./keys.ts";

export interface Entry {
  /** From the root. */
  readonly key: Key;
  /** `[header]` or `[[header]]`, `key = value`, or an element of an array. */
  readonly kind: "header" | "pair" | "element";
  /** The header, inline table or array that it is written in; absent at the top. */
  readonly parent?: Entry;
  readonly line: number;
  readonly start: number;
  readonly valueStart: number;
  /** For a header, just after its bracket. */
  end: number;
}

const BLANK = /(?:\s|#[^\n]*)*/y;
const NAME = /[\w-]+|"(?:[^"\\]|\\.)*"|'[^']*'/y;
const DOT = /[ \t]*\./y;
const OTHER_SCALAR = /[^\s,\]}#]+(?: \d\d:[^\s,\]}#]+)?/y;

function unquote(name: string): string {
  if (name.includes("\\")) return String(parse(`name = ${name}`).name);
  return /^["']/.test(name) ? name.slice(1, -1) : name;
}

class Scanner {
  readonly entries: Entry[] = [];
  private at = 0;
  private line = 1;
  /** The last position so far in each array of tables. */
  private readonly lastPositions = new Map<string, number>();

  constructor(private readonly text: string) {
    let header: Entry | undefined;
    while (this.next() !== undefined) {
      if (this.next() === "[") header = this.readHeader();
      else this.readPair(header);
    }
  }

  private advance(length: number): string {
    const taken = this.text.slice(this.at, this.at + length);
    this.at += length;
    this.line += taken.split("\n").length - 1;
    return taken;
  }

  private take(pattern: RegExp): string {
    pattern.lastIndex = this.at;
    return this.advance(pattern.exec(this.text)?.[0].length ?? 0);
  }

  /** Skips to the next character that counts. */
  private next(): string | undefined {
    this.take(BLANK);
    return this.text[this.at];
  }

  private readNames(): string[] {
    const names: string[] = [];
    do {
      this.next();
      names.push(unquote(this.take(NAME)));
    } while (this.take(DOT));
    this.next();
    return names;
  }

  private readHeader(): Entry {
    const { at: start, line } = this;
    const brackets = this.take(/\[\[?/y).length;
    const names = this.readNames();
    this.advance(brackets);

    const key: (string | number)[] = [];
    for (const [index, name] of names.entries()) {
      key.push(name);
      const id = formatKey(key);
      if (brackets === 2 && index === names.length - 1) {
        this.lastPositions.set(id, (this.lastPositions.get(id) ?? -1) + 1);
      }
      const position = this.lastPositions.get(id);
      if (position !== undefined) key.push(position);
    }
    const entry: Entry = { key, kind: "header", line, start, valueStart: start, end: this.at };
    this.entries.push(entry);
    return entry;
  }

  private readPair(parent: Entry | undefined): void {
    const { at: start, line } = this;
    const key = [...(parent?.key ?? []), ...this.readNames()];
    this.advance("=".length);
    this.next();
    this.readValue({ key, kind: "pair", parent, line, start, valueStart: this.at, end: 0 });
  }

  private readElement(parent: Entry, position: number): void {
    const { at: start, line } = this;
    const key = [...parent.key, position];
    this.readValue({ key, kind: "element", parent, line, start, valueStart: start, end: 0 });
  }

  private readValue(entry: Entry): void {
    this.entries.push(entry);
    const first = this.next();
    if (first === "[") this.readItems("]", (position) => this.readElement(entry, position));
    else if (first === "{") this.readItems("}", () => this.readPair(entry));
    else if (first === '"' || first === "'") this.skipString(first);
    else if (!this.take(OTHER_SCALAR)) throw new Error(`line ${this.line} is not valid TOML`);
    entry.end = this.at;
  }

  private readItems(closer: string, readItem: (position: number) => void): void {
    this.advance(1);
    for (let position = 0; this.next() !== closer; position++) {
      readItem(position);
      if (this.next() === ",") this.advance(1);
    }
    this.advance(1);
  }

  private skipString(mark: string): void {
    const { text } = this;
    const closer = text.startsWith(mark.repeat(3), this.at) ? mark.repeat(3) : mark;
    let end = this.at + closer.length;
    while (end < text.length && !text.startsWith(closer, end)) {
      end += mark === '"' && text[end] === "\\" ? 2 : 1;
    }
    // A multi-line string may end in quotes of its own.
    while (text[end] === mark) end++;
    this.advance(end - this.at);
  }
}

/** In the order of the text. */
export function outline(text: string): Entry[] {
  return new Scanner(text).entries;
}

/** Gives the line of a key, or of the nearest table around it that the text has. */
export type LineFinder = (key: Key) => number | undefined;

export function lineFinder(text: string): LineFinder {
  const lines = new Map<string, number>();
  for (const { key, line } of outline(text)) {
    lines.set(formatKey(key), line);
    // A table with no header of its own stands where it is first named.
    for (let length = key.length - 1; length > 0; length--) {
      const id = formatKey(key.slice(0, length));
      if (!lines.has(id)) lines.set(id, line);
    }
  }
  return (key) => {
    for (let length = key.length; length > 0; length--) {
      const line = lines.get(formatKey(key.slice(0, length)));
      if (line !== undefined) return line;
    }
    return undefined;
  };
}
