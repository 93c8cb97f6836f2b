// Settings and their values as they are typed on a command line.
import { parse } from "smol-toml";
import { didYouMean } from "../../config/nearest.ts";
import { configSchema } from "../../config/schema.ts";
import { settingNames } from "../../config/setting-names.ts";
import { type Shape, shapeAt, shapeBelow, shapeOf } from "../../config/shapes.ts";
import type { Key } from "../../config/toml/keys.ts";
import { CommandError } from "../command.ts";

export const SETTINGS = shapeOf(configSchema);

const PART = /"([^"]*)"|'([^']*)'|\[(\d+)\]|([^.[]+)/g;

function unknownSetting(typed: string): CommandError {
  const names = settingNames(configSchema).map((parts) => parts.join("."));
  const elsewhere = names.find((name) => name.endsWith(`.${typed}`));
  const advice = elsewhere ? `; did you mean ${elsewhere}?` : didYouMean(typed, names);
  // What follows an equals sign may be a password.
  const problem = typed.includes("=")
    ? "expected KEY VALUE, with no = between"
    : `unknown setting ${typed}${advice}`;
  return new CommandError("usage", problem);
}

/** A shell takes the quotes off `users."alice@example.org".quota`, so that reads well without. */
export function parseKey(typed: string): Key {
  const parts = [...typed.matchAll(PART)].map(([, double, single, position, bare]) =>
    position ? Number(position) : (double ?? single ?? bare ?? ""),
  );
  const key: (string | number)[] = [];
  let shape: Shape | undefined = SETTINGS;
  while (shape && parts.length > 0) {
    const inner: Shape | undefined = shape.kind === "names" ? shape.value : undefined;
    const end = inner && parts.findIndex((part, at) => at > 0 && shapeBelow(inner, part));
    const part = end
      ? parts.splice(0, end < 0 ? parts.length : end).join(".")
      : (parts.shift() ?? "");
    key.push(part);
    shape = shapeBelow(shape, part);
  }
  if (!shape || key.length === 0) throw unknownSetting(typed);
  return key;
}

function takesOnlyText(shape: Shape | undefined): boolean {
  if (shape?.kind === "list") return takesOnlyText(shape.item);
  return shape?.kind === "value" && shape.types.every((type) => type === "string");
}

/** As TOML if it is that, else as text, which then needs no quotes. */
export function parseValue(key: Key, typed: string): unknown {
  if (takesOnlyText(shapeAt(SETTINGS, key)) && !/^["'[{]/.test(typed)) return typed;
  try {
    const { value, ...rest } = parse(`value = ${typed}`);
    return Object.keys(rest).length === 0 ? value : typed;
  } catch {
    return typed;
  }
}
