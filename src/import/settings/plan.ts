// What an import wants in config.toml, and what it has to say of each setting that it read.
// No note repeats a value of the old config, other than a name or an address: any might be a secret.

export interface Setting {
  readonly name: string;
  readonly value: string;
  /** `file:line`, or `default` for one that is not written. */
  readonly place: string;
}

/** From best to worst. With a setting that is `blocking`, nothing is written. */
const STATUSES = ["not-needed", "carried-over", "unsupported", "blocking"] as const;
export type Status = (typeof STATUSES)[number];

export interface Entry {
  readonly setting: string;
  readonly place: string;
  status: Status;
  /** Where it went in config.toml. */
  readonly keys: string[];
  readonly notes: string[];
}

/**
 * What to do if the config has the key. `set` needs the admin's word to replace it, `add` joins two
 * lists, `offer` yields, and `guess` yields also to a later import.
 */
export type Manner = "set" | "add" | "offer" | "guess";

export interface Change {
  readonly from: Setting;
  readonly key: readonly string[];
  readonly value: unknown;
  readonly manner: Manner;
}

export function unwritten(name: string, value = ""): Setting {
  return { name, value, place: "default" };
}

export class Plan {
  readonly changes: Change[] = [];
  private readonly bySetting = new Map<Setting, Entry>();

  /** `skipped` has the names that the admin has chosen to do without. */
  constructor(readonly skipped: ReadonlySet<string> = new Set()) {}

  /** By file and line. */
  get entries(): Entry[] {
    return [...this.bySetting.values()].sort((one, other) =>
      one.place.localeCompare(other.place, "en", { numeric: true }),
    );
  }

  get isBlocked(): boolean {
    return [...this.bySetting.values()].some(({ status }) => status === "blocking");
  }

  has(setting: Setting): boolean {
    return this.bySetting.has(setting);
  }

  say(setting: Setting, status: Status, note?: string): Entry {
    const { name, place } = setting;
    const entry = this.bySetting.get(setting) ?? {
      setting: name,
      place,
      status,
      keys: [],
      notes: [],
    };
    this.bySetting.set(setting, entry);
    if (STATUSES.indexOf(status) > STATUSES.indexOf(entry.status)) entry.status = status;
    if (note && !entry.notes.includes(note)) entry.notes.push(note);
    return entry;
  }

  /** For settings that went into `key` together. Defaults are not worth a line. */
  used(key: string, ...settings: (Setting | undefined)[]): void {
    for (const setting of settings) {
      if (!setting || setting.place === "default") continue;
      const { keys } = this.say(setting, "carried-over");
      if (!keys.includes(key)) keys.push(key);
    }
  }

  carry(
    from: Setting,
    key: string | readonly string[],
    value: unknown,
    manner: Manner = "set",
  ): void {
    const parts = typeof key === "string" ? key.split(".") : key;
    this.changes.push({ from, key: parts, value, manner });
    const { keys } = this.say(from, "carried-over");
    if (!keys.includes(parts.join("."))) keys.push(parts.join("."));
  }

  /** For what the new server would be more open without, or would treat mail wrongly without. */
  block(setting: Setting, reason: string, word = setting.name): void {
    if (this.skipped.has(word)) this.say(setting, "unsupported", `${reason} Skipped, as asked.`);
    else this.say(setting, "blocking", `${reason} To go on without it: --skip ${word}`);
  }
}
