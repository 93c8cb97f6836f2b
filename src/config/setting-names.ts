import type { z } from "zod";

/** Stands for a name that the admin chooses, such as a user's address. */
export const ANY_NAME = "*";

/** The way to every table and key that a schema knows. Arrays add no step. */
export function settingNames(schema: z.core.$ZodType, at: readonly string[] = []): string[][] {
  const below = (name: string, inner: z.core.$ZodType): string[][] => [
    [...at, name],
    ...settingNames(inner, [...at, name]),
  ];
  const { def } = (schema as z.core.$ZodTypes)._zod;
  switch (def.type) {
    case "object":
      return Object.entries(def.shape).flatMap(([name, inner]) => below(name, inner));
    case "record":
      return below(ANY_NAME, def.valueType);
    case "array":
      return settingNames(def.element, at);
    case "pipe":
      return [...settingNames(def.in, at), ...settingNames(def.out, at)];
    case "union":
      return def.options.flatMap((option) => settingNames(option, at));
    default:
      return "innerType" in def ? settingNames(def.innerType, at) : [];
  }
}
