// The names that the schema and the command table declare.
import { COMMON_FLAGS, SHORT_FLAGS } from "../../src/cli/command.ts";
import { SETTINGS } from "../../src/cli/config.ts";
import { COMMANDS } from "../../src/cli/run.ts";
import { type Shape, typeOf } from "../../src/config/shapes.ts";

function namesIn(shape: Shape, key: string): string[] {
  switch (shape.kind) {
    case "table": {
      const type = typeOf(shape);
      const table = type ? `${key}(${type})` : key;
      return Object.entries(shape.keys).flatMap(([name, inner]) =>
        namesIn(inner, table ? `${table}.${name}` : name),
      );
    }
    case "names":
      return namesIn(shape.value, `${key}.*`);
    case "list":
      return namesIn(shape.item, key);
    case "choice":
      return shape.options.flatMap((option) => namesIn(option, key));
    case "value": {
      const words = shape.expected.startsWith("one of") ? shape.expected.match(/"[^"]+"/g) : [];
      return [key, ...(words ?? []).map((word) => `${key} = ${word}`)];
    }
  }
}

export function settingNames() {
  return namesIn(SETTINGS, "").map((name) => `setting ${name}`);
}

export async function commandNames() {
  const names = Object.keys({ ...COMMON_FLAGS, ...SHORT_FLAGS }).map((flag) => `flag *: ${flag}`);
  for (const [name, load] of Object.entries(COMMANDS)) {
    const { flags = {} } = await load();
    names.push(`command ${name}`, ...Object.keys(flags).map((flag) => `flag ${name}: ${flag}`));
  }
  return names;
}
