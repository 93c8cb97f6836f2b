// Turns what zod found into problems that use the file's own keys.
import type { z } from "zod";
import { nearest } from "../nearest.ts";
import type { Problem } from "../problems.ts";
import { configSchema } from "../schema.ts";
import { ANY_NAME, settingNames } from "../setting-names.ts";
import { isTable, type Key, type Table, valueAt } from "../toml/keys.ts";

const KINDS: Record<string, string> = {
  object: "a table",
  record: "a table",
  array: "a value or a list of values",
  string: "text in quotes",
  boolean: "true or false",
};

/** Drops the steps that the schema added, as when one value stands for a list. */
function writtenKey(document: Table, path: readonly PropertyKey[]): Key {
  const key: (string | number)[] = [];
  for (const part of path) {
    const around = valueAt(document, key);
    if (typeof part === "number" && Array.isArray(around)) key.push(part);
    if (typeof part === "string" && (around === undefined || isTable(around))) key.push(part);
  }
  return key;
}

function placeOf(setting: string[]): string {
  if (setting.length === 1) return "at the top of the file, before any [table]";
  const table = setting.slice(0, -1).map((name) => (name === ANY_NAME ? '"…"' : name));
  return `in [${table.join(".")}]`;
}

function adviceFor(name: string, table: Key, settings: string[][]): string {
  const names = table.filter((part) => typeof part === "string");
  const isHere = (setting: string[]): boolean =>
    setting.length === names.length + 1 &&
    names.every((part, index) => setting[index] === part || setting[index] === ANY_NAME);
  const lastName = (setting: string[]): string => setting.at(-1) ?? "";
  const placesOf = (wanted: string): string =>
    [...new Set(settings.filter((one) => lastName(one) === wanted).map(placeOf))].join(" or ");

  const here = [...new Set(settings.filter(isHere).map(lastName))];
  if (placesOf(name)) return `it belongs ${placesOf(name)}`;
  const nearHere = nearest(name, here);
  if (nearHere) return `did you mean ${nearHere}?`;
  const elsewhere = nearest(name, settings.map(lastName));
  if (elsewhere && elsewhere !== ANY_NAME) {
    return `did you mean ${elsewhere}, ${placesOf(elsewhere)}?`;
  }
  return `expected one of ${here.join(", ")}`;
}

export function shapeProblems(document: Table, issues: readonly z.core.$ZodIssue[]): Problem[] {
  const settings = settingNames(configSchema);
  return issues.flatMap((issue): Problem[] => {
    const key = writtenKey(document, issue.path);
    if (issue.code === "unrecognized_keys") {
      return issue.keys.map((name) => ({
        key: [...key, name],
        message: `unknown setting; ${adviceFor(name, key, settings)}`,
      }));
    }
    const isStockText = issue.code === "invalid_type" && !issue.message.startsWith("expected");
    const expected = isStockText
      ? `expected ${KINDS[issue.expected] ?? `a ${issue.expected}`}`
      : issue.message;
    const isMissing = valueAt(document, key) === undefined;
    return [{ key, message: isMissing ? `is missing; ${expected}` : expected }];
  });
}
