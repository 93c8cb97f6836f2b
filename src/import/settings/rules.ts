// The two kinds of small rule that the tables of each topic are made of.
import type { Plan, Setting, Status } from "./plan.ts";

/** One setting for another: its name there, its key here, and how its value is written here. */
export type Mapping = readonly [name: string, key: string, convert?: (value: string) => unknown];

/** What is said of the settings that nothing carried over. The first that matches a name counts. */
export type Remark = readonly [names: RegExp, status: Status, note: string];

export function words(text: string): string[] {
  return text.split(/[\s,]+/).filter(Boolean);
}

export function isYes(setting: Setting | undefined): boolean {
  return /^(?:yes|y|true|1)$/i.test(setting?.value ?? "");
}

export function unique<Item>(items: readonly Item[]): Item[] {
  return [...new Map(items.map((item) => [JSON.stringify(item), item])).values()];
}

/** A list of one is written as its item. */
export function compact<Item>(items: readonly Item[]): Item | readonly Item[] {
  return items.length === 1 ? (items[0] as Item) : items;
}

export function applyMappings(
  plan: Plan,
  mappings: readonly Mapping[],
  find: (name: string) => Setting | undefined,
): void {
  for (const [name, key, convert = String] of mappings) {
    const setting = find(name);
    if (setting?.value) plan.carry(setting, key, convert(setting.value));
  }
}

const UNKNOWN = "Pillarbox has nothing like it. If you rely on it, look in docs/settings.md.";

/** `nameOf` gives the text that the remarks are matched with. */
export function remarkOnRest<Kind extends Setting>(
  plan: Plan,
  settings: readonly Kind[],
  remarks: readonly Remark[],
  nameOf = (setting: Kind): string => setting.name,
): void {
  for (const setting of settings.filter((one) => !plan.has(one))) {
    const remark = remarks.find(([names]) => names.test(nameOf(setting)));
    const [, status = "unsupported", note = UNKNOWN] = remark ?? [];
    const isOff = /^(?:no|)$/i.test(setting.value);
    if (isOff && status === "blocking") plan.say(setting, "not-needed", "It is off.");
    else if (!setting.value) plan.say(setting, "not-needed", "It is empty.");
    else if (status === "blocking") plan.block(setting, note);
    else plan.say(setting, status, note);
  }
}
