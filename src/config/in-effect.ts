// The settings that are in effect, in the form in which they would be written.
import { withTypes } from "./sections/transports.ts";
import { type Shape, typeOf } from "./shapes.ts";
import { isTable, type Key, type Table } from "./toml/keys.ts";

export interface Setting {
  readonly key: Key;
  /** Undefined for one that is not set and has no default. */
  readonly value: unknown;
  readonly changed: boolean;
}

function asList(value: unknown): unknown[] {
  return Array.isArray(value) ? value : [value];
}

function isSame(one: unknown, other: unknown): boolean {
  return Bun.deepEquals(asList(one), asList(other));
}

/** `usual` is what the value is in a file that says nothing of it. */
function collect(shape: Shape, written: unknown, usual: unknown, key: Key): Setting[] {
  const value = written === undefined ? shape.default : written;
  const fallback = usual ?? shape.default;
  const below = (inner: Shape, name: string): Setting[] =>
    collect(inner, (value as Table)[name], isTable(fallback) ? fallback[name] : undefined, [
      ...key,
      name,
    ]);

  if (shape.kind === "choice" && isTable(value)) {
    const option = shape.options.find((one) => typeOf(one) === value.type);
    if (option) return collect(option, value, undefined, key);
  }
  if (shape.kind === "table" && isTable(value)) {
    return Object.entries(shape.keys).flatMap(([name, inner]) => below(inner, name));
  }
  if (shape.kind === "names" && isTable(value)) {
    return Object.keys(value).flatMap((name) => below(shape.value, name));
  }
  return [{ key, value, changed: !isSame(value, fallback) }];
}

/** A list is one setting, even a list of tables. */
export function settingsInEffect(root: Shape, document: Table): Setting[] {
  return collect(root, { ...document, transports: withTypes(document.transports) }, undefined, []);
}
