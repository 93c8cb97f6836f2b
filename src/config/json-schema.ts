// For editors. It knows names and kinds of value; `config check` knows the rest.
import { isSecret } from "./secrets.ts";
import type { Shape, TableShape } from "./shapes.ts";
import type { Key, Table } from "./toml/keys.ts";

const SECRET_SOURCE = {
  type: "object",
  properties: { file: { type: "string" }, env: { type: "string" } },
  additionalProperties: false,
  minProperties: 1,
  maxProperties: 1,
};

function tableSchema({ keys, shorthand }: TableShape, key: Key): Table {
  const entries = Object.entries(keys);
  // The table of a built-in transport need not repeat its type.
  const isImplied = (name: string): boolean => key[0] === "transports" && name === "type";
  const table = {
    type: "object",
    properties: Object.fromEntries(
      entries.map(([name, inner]) => [name, convert(inner, [...key, name])]),
    ),
    required: entries
      .filter(([name, { required }]) => required && !isImplied(name))
      .map(([name]) => name),
    additionalProperties: false,
  };
  return shorthand ? { anyOf: [{ type: "string" }, table] } : table;
}

function kindSchema(shape: Shape, key: Key): Table {
  switch (shape.kind) {
    case "table":
      return tableSchema(shape, key);
    case "names":
      return { type: "object", additionalProperties: convert(shape.value, [...key, "*"]) };
    case "list": {
      const items = convert(shape.item, [...key, 0]);
      const list = { type: "array", items };
      return shape.takesSingle ? { anyOf: [list, items] } : list;
    }
    case "choice":
      return { anyOf: shape.options.map((option) => convert(option, key)) };
    case "value": {
      const value = {
        type: shape.types.length > 1 ? shape.types : shape.types[0],
        enum: shape.only,
      };
      return isSecret(key) ? { anyOf: [value, SECRET_SOURCE] } : value;
    }
  }
}

function convert(shape: Shape, key: Key): Table {
  const expected = shape.kind === "value" ? `Expected: ${shape.expected}.` : undefined;
  const description = [shape.description, expected].filter(Boolean).join(" ") || undefined;
  return { description, default: shape.default, ...kindSchema(shape, key) };
}

/** Draft 7, which editors know best. */
export function jsonSchema(root: Shape): Table {
  const $schema = "http://json-schema.org/draft-07/schema#";
  return { $schema, title: "Pillarbox's config.toml", ...convert(root, []) };
}
