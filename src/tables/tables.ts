// Opens tables by name. All users of one config snapshot share each table and its connections.

import { hasPlace } from "../config/problems.ts";
import type { Config } from "../config/schema.ts";
import { findTableNames, type TableName, type TableType } from "../config/table-name.ts";
import { formatKey } from "../config/toml/keys.ts";
import { errorText } from "../log/logger.ts";
import {
  openAliasFile,
  openIncludeFile,
  openInline,
  openStatic,
  openTextFile,
} from "./key-value.ts";
import { openCidr } from "./rules.ts";
import { openSocketmap, openTcp, openUrl } from "./services.ts";
import type { SqlEngine } from "./sql-client.ts";
import type { Backend, BackendContext, Lookup, OpenBackend, Table } from "./table.ts";

interface TypeOfTable {
  readonly isPattern: boolean;
  /** Libraries are loaded only for the types in use. */
  load(): Promise<OpenBackend> | OpenBackend;
}

const textFile: TypeOfTable = { isPattern: false, load: () => openTextFile };

function sql(engine: SqlEngine): TypeOfTable {
  return {
    isPattern: false,
    load: async () => (await import("./sql.ts")).sqlOpener(engine),
  };
}

export const TYPES: Record<TableType, TypeOfTable> = {
  texthash: textFile,
  hash: textFile,
  btree: textFile,
  lmdb: textFile,
  cdb: textFile,
  aliases: { isPattern: false, load: () => openAliasFile },
  include: { isPattern: false, load: () => openIncludeFile },
  inline: { isPattern: false, load: () => openInline },
  static: { isPattern: false, load: () => openStatic },
  cidr: { isPattern: true, load: () => openCidr },
  regexp: { isPattern: true, load: async () => (await import("./regexp.ts")).openRegexp },
  pcre: { isPattern: true, load: async () => (await import("./regexp.ts")).openPcre },
  sqlite: sql("sqlite"),
  pgsql: sql("postgres"),
  mysql: sql("mysql"),
  ldap: { isPattern: false, load: async () => (await import("./ldap.ts")).openLdap },
  socketmap: { isPattern: true, load: () => openSocketmap },
  tcp: { isPattern: true, load: () => openTcp },
  url: { isPattern: false, load: () => openUrl },
};

/** One table for all who name it: opened on first use, and closed once its lookups are done. */
class SharedTable implements Table {
  readonly name: string;
  private backend?: Promise<Backend>;
  private readonly running = new Set<Promise<Lookup>>();
  private closed = false;

  constructor(
    readonly isPattern: boolean,
    private readonly context: BackendContext,
    private readonly open: () => Promise<Backend>,
  ) {
    this.name = context.name;
  }

  /** Throws what is wrong with the table. After a failure, the next use tries again. */
  load(): Promise<Backend> {
    this.backend ??= this.open().catch((error: unknown) => {
      this.backend = undefined;
      throw error;
    });
    return this.backend;
  }

  async lookup(key: string): Promise<Lookup> {
    const result = this.find(key);
    this.running.add(result);
    await result;
    this.running.delete(result);
    // Someone kept the table across a reload, and it has opened again for them.
    if (this.closed && this.running.size === 0) await this.close();
    return result;
  }

  async close(): Promise<void> {
    this.closed = true;
    const { backend } = this;
    this.backend = undefined;
    await Promise.all(this.running);
    await backend?.then((open) => open.close?.()).catch(() => {});
  }

  private async find(key: string): Promise<Lookup> {
    try {
      return await (await this.load()).find(key);
    } catch (error) {
      const reason = errorText(error);
      this.context.warn(`${this.name} cannot answer: ${reason}`);
      return { status: "try-later", reason, rule: this.name };
    }
  }
}

/** Those of one config snapshot, by name. */
interface OpenTables {
  readonly config: Config;
  readonly byName: Map<string, SharedTable>;
}

/** Values written into a name, and what follows a URL's host, may be secret. */
function nameForLogs({ type, source }: TableName): string {
  if (source.startsWith("{") || type === "static") return `${type}:{…}`;
  return `${type}:${source.replace(/^(https?:\/\/)(?:[^/]*@)?([^/?]*).*/is, "$1$2")}`;
}

export class Tables implements AsyncDisposable {
  private inUse?: OpenTables;
  /** Loaded for a config that may come into force. They have connected to nothing yet. */
  private prepared?: OpenTables;

  constructor(
    private readonly config: () => Config,
    private readonly warn: (message: string) => void,
  ) {}

  /** Cheap. Call it anew for each piece of work: a reload swaps the tables. */
  get(name: TableName): Table {
    return this.share(this.current(), name);
  }

  all(names: readonly TableName[]): Table[] {
    return names.map((name) => this.get(name));
  }

  /** Throws what is wrong with a table, which `lookup` would only give as "try later". */
  async load(name: TableName): Promise<void> {
    await this.share(this.current(), name).load();
  }

  /** Loads every table that `config` names, and throws with a line for each that is wrong. */
  async prepare(config: Config): Promise<void> {
    const tables = this.tablesOf(config);
    if (tables !== this.inUse) this.prepared = tables;
    const problems = new Set<string>();
    for (const { name, key } of findTableNames(config)) {
      try {
        await this.share(tables, name).load();
      } catch (error) {
        const text = errorText(error);
        const setting = formatKey(key.filter((part) => typeof part === "string"));
        problems.add(hasPlace(text) ? text : `${config.locate(...key)}: ${setting}: ${text}`);
      }
    }
    if (problems.size > 0) throw new Error([...problems].join("\n"));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...(this.inUse?.byName.values() ?? [])].map((table) => table.close()));
  }

  private current(): OpenTables {
    const tables = this.tablesOf(this.config());
    if (tables !== this.inUse) {
      void this[Symbol.asyncDispose]();
      this.inUse = tables;
    }
    return tables;
  }

  private tablesOf(config: Config): OpenTables {
    if (this.inUse?.config === config) return this.inUse;
    return this.prepared?.config === config ? this.prepared : { config, byName: new Map() };
  }

  private share({ config, byName }: OpenTables, name: TableName): SharedTable {
    let table = byName.get(String(name));
    if (!table) {
      const { isPattern, load } = TYPES[name.type];
      const context = { config, name: nameForLogs(name), tables: this, warn: this.warn };
      table = new SharedTable(isPattern, context, async () => (await load())(name.source, context));
      byName.set(String(name), table);
    }
    return table;
  }
}
