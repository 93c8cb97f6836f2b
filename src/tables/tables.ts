// Opens tables by name. All users of one config snapshot share each table and its connections.
import { hasPlace } from "../config/problems.ts";
import type { Config } from "../config/schema.ts";
import { findTableNames, type TableName } from "../config/table-name.ts";
import { formatKey } from "../config/toml/keys.ts";
import { errorText } from "../log/logger.ts";
import { SharedTable } from "./shared-table.ts";
import type { Table } from "./table.ts";
import { TYPES } from "./types.ts";

type OpenTables = Map<string, SharedTable>;

/** Values written into a name, and what follows a URL's host, may be secret. */
function nameForLogs({ type, source }: TableName): string {
  if (source.startsWith("{") || type === "static") return `${type}:{…}`;
  return `${type}:${source.replace(/^(https?:\/\/)(?:[^/]*@)?([^/?]*).*/is, "$1$2")}`;
}

export class Tables implements AsyncDisposable {
  private readonly byConfig = new WeakMap<Config, OpenTables>();
  private inUse?: OpenTables;

  constructor(
    private readonly config: () => Config,
    private readonly warn: (message: string) => void,
  ) {}

  /** Cheap. Call it anew for each piece of work: a reload swaps the tables. */
  get(name: TableName): Table {
    const config = this.config();
    const current = this.tablesOf(config);
    if (current !== this.inUse) {
      void this[Symbol.asyncDispose]();
      this.inUse = current;
    }
    return this.share(config, name);
  }

  all(names: readonly TableName[]): Table[] {
    return names.map((name) => this.get(name));
  }

  /** Throws what is wrong with a table, which `lookup` would only give as "try later". */
  async load(name: TableName): Promise<void> {
    await this.share(this.config(), name).load();
  }

  /** Loads every table that `config` names, and throws with a line for each that is wrong. */
  async prepare(config: Config): Promise<void> {
    const problems = new Set<string>();
    for (const { name, key } of findTableNames(config)) {
      try {
        await this.share(config, name).load();
      } catch (error) {
        const text = errorText(error);
        const setting = formatKey(key.filter((part) => typeof part === "string"));
        problems.add(hasPlace(text) ? text : `${config.locate(...key)}: ${setting}: ${text}`);
      }
    }
    if (problems.size > 0) throw new Error([...problems].join("\n"));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...(this.inUse?.values() ?? [])].map((table) => table.close()));
  }

  private tablesOf(config: Config): OpenTables {
    const tables = this.byConfig.get(config) ?? new Map<string, SharedTable>();
    this.byConfig.set(config, tables);
    return tables;
  }

  private share(config: Config, name: TableName): SharedTable {
    const tables = this.tablesOf(config);
    let table = tables.get(String(name));
    if (!table) {
      const { isPattern, load } = TYPES[name.type];
      const context = { config, name: nameForLogs(name), tables: this, warn: this.warn };
      table = new SharedTable(isPattern, context, async () => (await load())(name.source, context));
      tables.set(String(name), table);
    }
    return table;
  }
}
