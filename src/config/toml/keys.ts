/** The way to a value: names of tables and keys, and positions in arrays, counted from 0. */
export type Key = readonly (string | number)[];

export type Table = Record<string, unknown>;

export function isTable(value: unknown): value is Table {
  return (
    typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date)
  );
}

export function sharedLength(one: Key, other: Key): number {
  const difference = one.findIndex((part, index) => part !== other[index]);
  return difference < 0 ? one.length : difference;
}

export function startsWith(key: Key, prefix: Key): boolean {
  return sharedLength(prefix, key) === prefix.length;
}

export function valueAt(document: unknown, key: Key): unknown {
  let value = document;
  for (const part of key) {
    if (typeof part === "number") value = Array.isArray(value) ? value[part] : undefined;
    else value = isTable(value) && Object.hasOwn(value, part) ? value[part] : undefined;
  }
  return value;
}

/** A TOML basic string. JSON has the same escapes, but leaves DEL and the C1 controls bare. */
export function quote(text: string): string {
  const asEscape = (control: string): string => `\\u00${control.charCodeAt(0).toString(16)}`;
  return JSON.stringify(text).replace(/[\x7f-\x9f]/g, asEscape);
}

/** As TOML writes it, with `[0]` for a position. */
export function formatKey(key: Key): string {
  const parts = key.map((part) => {
    if (typeof part === "number") return `[${part}]`;
    return `.${/^[\w-]+$/.test(part) ? part : quote(part)}`;
  });
  return parts.join("").replace(/^\./, "");
}
